"""Writes a benchmark's table and plot where the manual includes them."""

from pathlib import Path

FOLDER = Path(__file__).parents[1] / "docs" / "measured"


def write_table(name, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.md").write_text(text)
    print(text)


def write_figure(name, figure):
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=90)
