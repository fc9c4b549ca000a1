from pathlib import Path

import pytest
from interface import breaks, interface


def test_every_released_name_argument_and_config_key_is_still_there():
    now, found = interface(), []
    for name, *old in map(
        str.split, Path(__file__).with_name("released.txt").read_text().splitlines()
    ):
        found += [f"{name}: {text}" for text in breaks(old, now[name])] if name in now else [name]
    assert found == []


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("0:x 1:n? key?", False),
        ("0:x? 1:n? 2:key? more? **", False),
        ("0:x 1:n?", True),
        ("0:n? 1:x key?", True),
        ("0:x n? key?", True),
        ("0:x 1:n key?", True),
        ("0:x 1:n? key? more", True),
    ],
)
def test_the_check_knows_a_break(new, broken):
    assert any(breaks(["0:x", "1:n?", "key?"], new.split())) == broken
