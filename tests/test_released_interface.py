"""A program written against any release keeps working: no name, argument or flag goes away."""

import json

import pytest

from tests import interface

RELEASED = json.loads(interface.RELEASED.read_text("utf-8"))


def accepts_all_calls(new, old):
    """Whether every call that fitted the old arguments means the same to the new ones."""

    def by_position(words):
        return words[: next((i for i, word in enumerate(words) if word[0] == "*"), len(words))]

    def name(word):
        return word.partition("=")[0]

    ordered = list(map(name, by_position(old)))
    return (
        list(map(name, by_position(new)))[: len(ordered)] == ordered
        and all(w in new or ("=" not in w and w in map(name, new)) for w in old if w != "*")
        and all("=" in word or word[0] == "*" or word in old for word in new)
    )


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        (["a", "b=1", "*", "c=2", "d=3"], True),
        (["a=0", "b=1", "c=2"], True),
        (["b=1", "a=0", "*", "c=2"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=2", "*", "c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*", "c=2", "d"], False),
    ],
)
def test_the_guard_knows_a_break(new, fits):
    assert accepts_all_calls(new, ["a", "b=1", "*", "c=2"]) == fits


def test_every_released_name_and_argument_is_kept():
    today = interface.names()
    released = {name: old for name, old in RELEASED.items() if not name.startswith("mdgle ")}
    assert [name for name in released if name not in today] == []
    calls = [(name, old) for name, versions in released.items() for old in versions if old]
    assert [name for name, old in calls if not accepts_all_calls(today[name], old)] == []


def test_every_released_flag_is_kept():
    today = interface.flags()
    released = {flag: old for flag, old in RELEASED.items() if flag.startswith("mdgle ")}
    assert [flag for flag in released if flag not in today] == []
    for flag, old in [(flag, old) for flag, versions in released.items() for old in versions]:
        new = today[flag]
        # The two releases differ in this default, since 1,500 ps were too short for the demo.
        default = 4000.0 if flag == "mdgle demo --time" else old["default"]
        assert (new["nargs"], new["default"]) == (old["nargs"], default), flag
        assert new["required"] <= old["required"], flag
        assert not new["choices"] or set(old["choices"] or ["any"]) <= set(new["choices"]), flag
    commands = {flag.rpartition(" ")[0] for flag in released}
    added = {flag: new for flag, new in today.items() if flag not in released}
    assert [
        f for f, new in added.items() if new["required"] and f.rpartition(" ")[0] in commands
    ] == []
