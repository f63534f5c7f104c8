"""Makes the README's screenshot. Given a folder, it also puts one of every page there.

cargo build --features test-clock
source suites/tools.sh && python suites/real/screenshots.py [FOLDER]
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import browser, demo_data, tour
from harness.process import REPOSITORY


def main(output: Path | None) -> None:
    with (
        TemporaryDirectory() as folder,
        demo_data.serve(Path(folder)) as api,
        browser.chromium() as chromium,
        browser.tab(chromium, api.url) as tab,
    ):

        def take(state: str, names: Iterator[str]) -> None:
            for name in names if output else []:
                for appearance in tab.appearances():
                    tab.page.screenshot(
                        path=f"{output}/{state}-{name}-{appearance}.png", full_page=True
                    )

        tab.go("")
        take("empty", iter(["sign-in"]))
        tab.sign_in(api.token)
        take("empty", tour.pages(tab))
        demo_data.simulate_month(api, Path(folder), load=5)
        tab.page.set_viewport_size({"width": 1280, "height": 880})
        tab.go("?range=30d")
        tab.page.screenshot(path=REPOSITORY / "docs/start/console.png")
        take("full", tour.pages(tab))
        take("full", tour.details(tab))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
