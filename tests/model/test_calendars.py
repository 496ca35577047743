import pytest

import jaxteg


def test_the_first_bad_stretch_is_the_one_that_is_reported():
    stretches = [[-length, 1] for length in range(1, 200)]
    with pytest.raises(jaxteg.InputError, match="the length of a stretch is -1,"):
        jaxteg.load({"calendars": {"shift": stretches}, "transitions": {"t": 1}})
