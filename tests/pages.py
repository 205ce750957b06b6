"""Running the code of a Markdown page."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
TRAILING_SPACES = re.compile(" +$", re.M)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def check_page(page, capsys):
    """The Python blocks run as one script, which must print what the text blocks show."""
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    printed = TRAILING_SPACES.sub("", capsys.readouterr().out)
    for shown in blocks(page, "text"):
        assert TRAILING_SPACES.sub("", shown) in printed
