"""Every call that a release accepted still binds to the same arguments."""

import json
from pathlib import Path

import pytest
from surface import describe_public

RELEASED = json.loads((Path(__file__).parent / "surface-0.1.0.json").read_text())
CURRENT = describe_public()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_arguments(name):
    released, current = RELEASED[name] or [], CURRENT[name] or []
    by_name = {parameter[0]: parameter for parameter in current}
    for place, (argument, kind, default) in enumerate(released):
        assert by_name[argument][1] == kind
        assert default is None or by_name[argument][2] == default
        assert kind != "POSITIONAL_OR_KEYWORD" or current[place][0] == argument
    required = {p[0] for p in current if p[2] is None and not p[1].startswith("VAR")}
    assert required <= {parameter[0] for parameter in released}
