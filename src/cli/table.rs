//! Columns for a terminal.

/// The heading is the first row.
pub fn plain(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    // Names are users' text, and must not steer the terminal.
    let printable = |row: Vec<String>| {
        row.iter()
            .map(|cell| cell.replace(char::is_control, "?"))
            .collect()
    };
    let rows: Vec<Vec<_>> = rows.into_iter().map(printable).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len))
        .filter_map(width)
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn headed<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    plain(
        std::iter::once(heading.map(str::to_owned))
            .chain(rows)
            .map(Vec::from),
    )
}
