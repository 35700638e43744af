import pytest

import coupledsens as cs
from tests.helpers import quietly

FEW = {"replicates": 20}
CASES = {
    "exact": (cs.simulate, FEW, "mean of final(X)|2 reactions|exactly|2015|20 independent paths", "time step|differ"),
    "spread": (cs.simulate, FEW | {"outputs": "sd(final(X))"}, "estimated sd(final(X))|Hall's", "Wilson"),
    "given time step": (
        cs.simulate,
        FEW | {"method": "stepped", "time_step": 0.1},
        "at most 0.1|do not include the error of the time step",
        "exactly|2015",
    ),
    "chosen time step": (cs.simulate, FEW | {"method": "langevin"}, "allow for it|itself was not estimated", "exactly"),
    "mean field": (cs.simulate, {"method": "mean-field"}, "by their means", "noise came|confidence|replicate"),
    "quotient": (
        cs.sensitivity,
        FEW | {"parameters": "birth", "coupler": "crp", "step": 2, "scheme": "forward", "bias_check": False},
        "forward finite differences|2 apart in birth|common reaction paths (Anderson|neither removed",
        "wider step|control variates",
    ),
    "derivative": (
        cs.sensitivity,
        {"parameters": "death", "precision": "10%", "coupler": "cfd"},
        "removed by extrapolation|target precision of 10%",
        "neither",
    ),
    "linear": (
        cs.sensitivity,
        {"parameters": "birth", "method": "linear-noise", "replicates": 0},
        "linear-noise|from the adjoint|not checked",
        "confidence|shared their noise|2015|finite differences",
    ),
    "scan": (
        cs.scan,
        FEW | {"vary": {"birth": [5, 10]}, "coupler": "independent"},
        "birth took 2 values (5 to 10)|were independent|its own point",
        "shared",
    ),
    "sobol": (cs.sobol, {"ranges": {"birth": (5, 15)}, "replicates": 16}, "uniform from 5 to 15|Jansen", "delta"),
}


@quietly
@pytest.mark.parametrize(("verb", "options", "said", "unsaid"), CASES.values(), ids=CASES)
def test_the_paragraph_says_what_was_done_and_no_more(verb, options, said, unsaid):
    paragraph = verb("birth-death", **{"outputs": "final(X)", "t_end": 5, "seed": 7} | options).methods_paragraph()
    assert [
        words for words in [*said.split("|"), "t = 0 to 5", "seed 7", cs.__version__] if words not in paragraph
    ] == []
    assert [words for words in [*unsaid.split("|"), "\n", "None", "nan"] if words in paragraph] == []


@quietly
def test_a_screen_and_its_sampled_rows_are_told_apart():
    options = {"method": "auto", "t_end": 10, "burn_in": 0, "replicates": 30, "coupler": "cfd", "seed": 1}
    result = cs.sensitivity("morris-lecar", "final(V)", "all", **options)
    paragraph = result.methods_paragraph()
    assert paragraph.index("first screened") < paragraph.index("only these have intervals") < paragraph.index("exactly")
    assert "approximation itself" not in paragraph
    assert repr(result).count("linear-noise") > 10 and max(map(len, repr(result).splitlines())) <= 120
