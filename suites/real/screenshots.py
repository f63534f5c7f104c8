"""Makes the README's screenshot. Given a folder, it also puts one of every page there.

cargo build && source suites/tools.sh && python suites/real/screenshots.py [FOLDER]
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import browser, team, tour
from harness.process import REPOSITORY


def main(album: Path | None) -> None:
    with (
        TemporaryDirectory() as folder,
        team.serve(Path(folder)) as api,
        browser.chromium() as chromium,
        browser.tab(chromium, api.url) as tab,
    ):

        def take(state: str, names: Iterator[str]) -> None:
            for name in names if album else []:
                for look in tab.looks():
                    tab.page.screenshot(path=f"{album}/{state}-{name}-{look}.png", full_page=True)

        tab.go("")
        take("empty", iter(["sign-in"]))
        tab.sign_in(api.token)
        take("empty", tour.pages(tab))
        team.live_a_month(api, Path(folder), busyness=5)
        tab.page.set_viewport_size({"width": 1280, "height": 880})
        tab.go("?range=30d")
        tab.page.screenshot(path=REPOSITORY / "docs/start/console.png")
        take("full", tour.pages(tab))
        take("full", tour.details(tab))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
