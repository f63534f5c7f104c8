//! Columns for a terminal.

pub fn plain<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    // Names are users' text, and must not steer the terminal.
    let printable = |cell: String| cell.replace(char::is_control, "?");
    let heading = std::iter::once(heading.map(str::to_owned));
    let rows: Vec<_> = heading.chain(rows.map(|row| row.map(printable))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
