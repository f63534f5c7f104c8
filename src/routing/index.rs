//! The routes' examples as vectors, and how near a prompt is to each route.

use std::str::FromStr;
use std::sync::Arc;

/// Of length 1, so that a dot product is a cosine.
#[derive(Clone)]
pub struct Vector(Arc<[f32]>);

impl Vector {
    /// `None` for numbers that point nowhere.
    pub fn towards(numbers: &[f32]) -> Option<Self> {
        let length = dot(numbers, numbers).sqrt();
        (length.is_normal()).then(|| Self(numbers.iter().map(|x| x / length).collect()))
    }

    pub fn dimensions(&self) -> usize {
        self.0.len()
    }
}

/// In lanes, since the compiler may not reorder one sum of floats to vectorise it.
fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut lanes = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..16 {
            lanes[lane] += a[lane] * b[lane];
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b);
    lanes.into_iter().chain(rest).sum()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// With the nearest example.
    Max,
    /// With the mean of the examples.
    Centroid,
    /// With each example, averaged.
    Average,
}

impl Comparison {
    pub const ALL: [Self; 3] = [Self::Max, Self::Centroid, Self::Average];

    pub fn name(self) -> &'static str {
        match self {
            Self::Max => "max",
            Self::Centroid => "centroid",
            Self::Average => "average",
        }
    }
}

impl FromStr for Comparison {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = (Self::ALL.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name));
        known.ok_or("must be max, centroid or average")
    }
}

#[derive(Clone, Copy)]
pub struct Match {
    pub route: usize,
    pub score: f32,
}

/// The best route by each comparison.
#[derive(Clone, Copy)]
pub struct Scores([Match; 3]);

impl Scores {
    pub fn by(&self, comparison: Comparison) -> Match {
        self.0[comparison as usize]
    }
}

/// Each route's examples and their centroid.
pub struct Index {
    routes: Vec<(Vec<Vector>, Option<Vector>)>,
    dimensions: usize,
}

impl Index {
    /// `None` unless there are examples, all of one size.
    pub fn new(examples: Vec<Vec<Vector>>) -> Option<Self> {
        let dimensions = examples.iter().flatten().next()?.dimensions();
        if (examples.iter().flatten()).any(|it| it.dimensions() != dimensions) {
            return None;
        }
        let with_centroid = |examples: Vec<Vector>| {
            let sum = |axis: usize| examples.iter().map(|it| it.0[axis]).sum();
            let centroid = Vector::towards(&Vec::from_iter((0..dimensions).map(sum)));
            (examples, centroid)
        };
        let routes = examples.into_iter().map(with_centroid).collect();
        Some(Self { routes, dimensions })
    }

    /// `None` for a vector of another model. Of routes that tie, the first wins.
    pub fn score(&self, prompt: &Vector) -> Option<Scores> {
        if prompt.dimensions() != self.dimensions {
            return None;
        }
        let cosine = |other: &Vector| dot(&prompt.0, &other.0);
        let (route, score) = (0, f32::NEG_INFINITY);
        let mut best = [Match { route, score }; 3];
        let routes = self.routes.iter().enumerate();
        for (route, (examples, centroid)) in routes.filter(|(_, (it, _))| !it.is_empty()) {
            let add = |(max, sum): (f32, f32), cosine: f32| (max.max(cosine), sum + cosine);
            let (max, sum) = examples.iter().map(cosine).fold((-1.0, 0.0), add);
            let scores = [
                max,
                centroid.as_ref().map_or(0.0, cosine),
                sum / examples.len() as f32,
            ];
            for (best, score) in best.iter_mut().zip(scores) {
                if score > best.score {
                    *best = Match { route, score };
                }
            }
        }
        Some(Scores(best))
    }
}
