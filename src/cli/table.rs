//! Renders rows as aligned columns for a terminal.

/// Every row must have as many cells as the first.
pub fn render(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    // Cells hold user input, whose control characters must not reach the terminal.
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

pub fn render_with_heading<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    render(
        std::iter::once(heading.map(str::to_owned))
            .chain(rows)
            .map(Vec::from),
    )
}
