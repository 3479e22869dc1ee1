"""The frequencies of a prior, among other columns and with thousands separators."""

import random
from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.readers.class_tables import read_prior_table


def read(text):
    Path("p.csv").write_text(text, "utf-8")
    return read_prior_table("p.csv", ["fox", "hare"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("class,count,notes\nfox,6,near the road\nhare,3,\n", [6, 3]),
        ("fox;6;seen, not heard\nhare;3\n", [6, 3]),
        ("notes,class,count\n,fox,6\n2019,hare,3\n", [6, 3]),
        (",class,count\n0,hare,3\n1,fox,6\n", [6, 3]),
        ("class,count,low,high\nfox,600,400,800\nhare,3,1,5\n", [600, 3]),
        ('fox,"1,250.5"\nhare,3\n', [1250.5, 3]),
        ("fox;1.250,5\nhare;2.000\n", [1250.5, 2000]),
        ("fox\t1,250,000\nhare\t2,000\n", [1250000, 2000]),
        ("fox;1\u202f250,5\nhare;1'000\n", [1250.5, 1000]),
        ("fox;1,250\nhare;0,5\n", [1.25, 0.5]),
    ],
)
def test_other_columns_and_separators(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "class,count\nfox,1,250.5\nhare,3\n",
        "class,count,notes\nfox,1,250.5\nhare,3,rare\n",
        "class,share\nfox,0,6\nhare,0,4\n",
        "class,2023,2024\nfox,1,2\nhare,3,4\n",
        "fox;1,250\nhare;1.250\n",
    ],
)
def test_a_doubtful_number_is_refused(text):
    with pytest.raises(LPLError, match=r"several columns|two ways"):
        read(text)


def test_any_text_is_read_or_refused():
    rng = random.Random(0)
    pieces = ["fox", "hare", "count", "1", "250", ".", ",", ";", " ", '"', "\n", "\n", "%", "-"]
    for _ in range(200):
        try:
            frequencies = read("".join(rng.choices(pieces, k=rng.randrange(9))) + rng.choice(["", "fox,1\nhare,2"]))
        except LPLError:
            continue
        assert len(frequencies) == 2 and min(frequencies) >= 0
