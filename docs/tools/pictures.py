"""Draw the manual's pictures, from the code on their own pages.

    python docs/tools/pictures.py [PAGE ...]

A page that shows img/<its own name>.webp leaves that picture in the variable `figure`. The
gallery's pages also run their blocks marked `py`, which open the real data in XSTPCA_DATA.
"""

import contextlib
import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("XSTPCA_DATA", DOCS.parents[1] / "shared" / "data")).resolve()
_WIDTH_IN_PIXELS = 1300
_QUALITY = 80


def link_real_data(folder):
    if not DATA.is_dir():
        raise SystemExit(f"No data at {DATA}. Set XSTPCA_DATA.")
    (folder / "holdouts").symlink_to(DATA / "holdouts")
    for kind in ("cubes", "stations", "meshes", "conventions"):
        for path in (DATA / kind).glob("*.nc"):
            (folder / path.name).symlink_to(path)


def draw(page):
    text = page.read_text(encoding="utf-8")
    if f"img/{page.stem}.webp" not in text:
        return
    is_real = page.parent.name == "gallery"
    languages = "python|py" if is_real else "python"
    namespace = {}
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        if is_real:
            link_real_data(Path(folder))
        for block in re.findall(rf"^```(?:{languages})\n(.*?)^```", text, re.M | re.S):
            exec(compile(block, str(page), "exec"), namespace)
        figure = namespace["figure"]
        dpi = _WIDTH_IN_PIXELS / max(figure.get_size_inches())
        figure.savefig(
            DOCS / "img" / f"{page.stem}.webp", dpi=dpi, pil_kwargs={"quality": _QUALITY}
        )
    plt.close("all")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md")):
        draw(page)
