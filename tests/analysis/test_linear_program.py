import pytest

from jaxteg.analysis.linear_program import LinearProgram, RefusedProgramError


def test_a_programme_that_the_solver_refuses_is_not_called_optimal():
    program = LinearProgram()
    program.row("too_steep", [(program.column("x"), 1e16)], low=1)
    assert program.solve(seconds=1).status == "error"
    with pytest.raises(RefusedProgramError, match="too large"):
        program.highs()
