from dataclasses import fields

import pytest

from calib.store.schema import STORED_NAMES


@pytest.mark.parametrize("kind", STORED_NAMES, ids=lambda kind: kind.__name__)
def test_every_field_has_exactly_one_name_on_disk(kind):
    assert sorted(STORED_NAMES[kind].values()) == sorted(field.name for field in fields(kind))
