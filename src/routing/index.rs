//! Holds the embeddings of the routes' examples, and scores a prompt against each route.

use std::str::FromStr;
use std::sync::Arc;

/// An embedding of unit length, so that a dot product is a cosine similarity.
#[derive(Clone)]
pub struct Vector(Arc<[f32]>);

impl Vector {
    /// Returns `None` if the length is zero or not finite.
    pub fn normalize(values: &[f32]) -> Option<Self> {
        let length = dot(values, values).sqrt();
        (length.is_normal()).then(|| Self(values.iter().map(|x| x / length).collect()))
    }

    pub fn dimensions(&self) -> usize {
        self.0.len()
    }
}

/// Sums in 16 independent lanes, because the compiler may not reorder a single float sum to
/// vectorize it.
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

/// How a prompt's similarity to a route is computed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// The similarity to the nearest example.
    Max,
    /// The similarity to the mean of the examples.
    Centroid,
    /// The mean of the similarities to each example.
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
        let known =
            (Self::ALL.into_iter()).find(|comparison| comparison.name().eq_ignore_ascii_case(name));
        known.ok_or("must be max, centroid or average")
    }
}

#[derive(Clone, Copy)]
pub struct RouteScore {
    pub route: usize,
    pub score: f32,
}

/// The best route for each [`Comparison`].
#[derive(Clone, Copy)]
pub struct BestScores([RouteScore; 3]);

impl BestScores {
    pub fn best(&self, comparison: Comparison) -> RouteScore {
        self.0[comparison as usize]
    }
}

/// Each route's examples and their centroid.
pub struct ExampleIndex {
    routes: Vec<(Vec<Vector>, Option<Vector>)>,
    dimensions: usize,
}

impl ExampleIndex {
    /// Returns `None` if there are no examples, or their dimensions differ.
    pub fn new(examples: Vec<Vec<Vector>>) -> Option<Self> {
        let dimensions = examples.iter().flatten().next()?.dimensions();
        if (examples.iter().flatten()).any(|example| example.dimensions() != dimensions) {
            return None;
        }
        let with_centroid = |examples: Vec<Vector>| {
            let sum = |axis: usize| examples.iter().map(|example| example.0[axis]).sum();
            let centroid = Vector::normalize(&Vec::from_iter((0..dimensions).map(sum)));
            (examples, centroid)
        };
        let routes = examples.into_iter().map(with_centroid).collect();
        Some(Self { routes, dimensions })
    }

    /// Returns `None` if the dimensions differ, as with a vector from another model. The first
    /// route wins a tie.
    pub fn score(&self, prompt: &Vector) -> Option<BestScores> {
        if prompt.dimensions() != self.dimensions {
            return None;
        }
        let cosine = |other: &Vector| dot(&prompt.0, &other.0);
        let (route, score) = (0, f32::NEG_INFINITY);
        let mut best = [RouteScore { route, score }; 3];
        let routes = self.routes.iter().enumerate();
        for (route, (examples, centroid)) in
            routes.filter(|(_, (examples, _))| !examples.is_empty())
        {
            let add = |(max, sum): (f32, f32), cosine: f32| (max.max(cosine), sum + cosine);
            let (max, sum) = examples.iter().map(cosine).fold((-1.0, 0.0), add);
            let scores = [
                max,
                centroid.as_ref().map_or(0.0, cosine),
                sum / examples.len() as f32,
            ];
            for (best, score) in best.iter_mut().zip(scores) {
                if score > best.score {
                    *best = RouteScore { route, score };
                }
            }
        }
        Some(BestScores(best))
    }
}
