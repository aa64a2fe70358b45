"""The quick part of the campaign. No case in it may pass by a warning."""

import pytest
from campaign import lattices, leads, loops, models
from campaign.verdicts import HELD, WARNED, WRONG, judged

import impurity_im as im


@pytest.fixture(autouse=True)
def no_limit_on_time(monkeypatch):
    for module in (models, loops, leads, lattices):
        monkeypatch.setattr(module, "MAX_TIME", None)


@pytest.mark.parametrize("seed", range(300, 328))
def test_model_keeps_its_law(seed):
    assert (verdict := models.verdict(seed)).outcome == HELD, str(verdict)


@pytest.mark.parametrize("seed", [1, 3, 5, 6, 8, pytest.param(11, marks=pytest.mark.long)])
def test_loop_keeps_its_law(seed):
    assert (verdict := loops.verdict(seed)).outcome == HELD, str(verdict)


@pytest.mark.parametrize("seed", [3102, 3260])
def test_loop_with_a_pole_in_its_bath_converges(seed):
    assert (verdict := loops.verdict(seed)).outcome == HELD, str(verdict)


@pytest.mark.parametrize("seed", [0, 30, 6, 2, 23, 28, 24])
def test_leads_keep_their_law(seed):
    """At seeds 0 and 30, runs with the same modes agree, though the flow is not yet right."""
    assert (verdict := leads.verdict(seed)).outcome == HELD, str(verdict)


@pytest.mark.parametrize("seed", [15, 20, 29])
def test_lattice_out_of_equilibrium_keeps_its_law(seed):
    assert (verdict := lattices.verdict(seed)).outcome == HELD, str(verdict)


def test_miss_past_the_errors_is_wrong_unless_the_product_has_spoken():
    def law(miss, refuses=False):
        yield 0.0, 1e-3
        if refuses:
            im.anderson("one")
        yield miss, 1e-3

    cases = [(1e-4,), (1e-2,), (float("nan"),), (1e-2, True)]
    assert [judged(law, *x).outcome for x in cases] == [HELD, WRONG, WRONG, WARNED]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(20330, id="four electrons are bound, and two are not"),
        pytest.param(20355, id="three runs of a few modes agree by chance"),
        pytest.param(40170, id="a second bound state lies far above the bath's rate"),
    ],
)
def test_fault_that_the_campaign_has_found_stays_mended(seed):
    assert (verdict := models.verdict(seed)).outcome == HELD, str(verdict)
