"""The CuPy path: on a strict stand-in everywhere, and on a real GPU where there is one."""

import shutil
import subprocess
import sys

import fake_cupy
import hunds
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import n
from impurity_im.propagators.cuda import cuda_source
from impurity_im.testing import PropagatorContract

BATH = im.LorentzianBath(0.3, 2.0, beta=2.0, mu=0.2)


@pytest.fixture
def stand_in(monkeypatch):
    if not shutil.which("g++"):
        pytest.skip("the stand-in needs g++")
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    return im.CupyPropagator()


class TestCupy(PropagatorContract):
    @pytest.fixture(autouse=True, params=["stand-in", "gpu"])
    def _propagator(self, request):
        try:
            self.subject = (
                im.CupyPropagator()
                if request.param == "gpu"
                else request.getfixturevalue("stand_in")
            )
        except im.InputError:
            pytest.skip("no GPU")

    def both(self, channel, builder, measure):
        return [
            measure(im.Solver(channel, BATH, builder=builder, propagator=x))
            for x in (self.subject, "numpy")
        ]

    def test_kanamori_quench_agrees_with_numpy(self):
        channel = im.kanamori(2, 1.0, 0.2, [-0.6, -1.1])
        ours, theirs = self.both(
            channel, im.BalancedBuilder(1e-3), lambda s: s.quench((1, 0, 0, 1), [1.0])
        )
        assert_allclose(ours.density_matrix, theirs.density_matrix, atol=1e-10)

    def test_lattice_quench_agrees_with_numpy(self):
        start = im.dmft.run(im.dmft.BetheLattice(), im.anderson(0), beta=0.5, progress=False)
        ours, theirs = (
            im.dmft.quench(
                start, im.anderson(1), [1.0], builder=im.BalancedBuilder(1e-3), propagator=x
            )
            for x in (self.subject, "numpy")
        )
        assert_allclose(ours.density_matrix, theirs.density_matrix, atol=1e-8)

    def test_responses_under_bias_agree_with_numpy(self):
        leads, builder = BATH + im.LorentzianBath(0.2, 2, beta=2), im.BalancedBuilder(1e-3)
        ours, theirs = (
            im.Solver(im.anderson(1, -0.3), leads, builder=builder, propagator=x)
            for x in (self.subject, "numpy")
        )
        for read in (
            lambda solver: solver.conductance().value,
            lambda solver: solver.correlator(n(0)).time([1.0]),
            lambda solver: solver.steady_state("power").current(0),
            lambda solver: solver.quench(im.anderson(0.5), [1.0]).current(0),
        ):
            assert_allclose(read(ours), read(theirs), atol=1e-7)

    @pytest.mark.parametrize(
        "bath",
        [
            im.SemicircularBath(1, beta=2),
            im.SemicircularBath(1, beta=np.inf),
            im.SemicircularBath(1, 0.3, 2, beta=20),
        ],
        ids=["warm", "cold", "gapped"],
    )
    def test_each_route_of_the_natural_builder_agrees_with_numpy(self, bath):
        ours, theirs = (
            im.Solver(im.anderson(1, -0.3), bath, builder=im.NaturalBuilder(1e-4), propagator=x)
            for x in (self.subject, "numpy")
        )
        for read in (
            lambda solver: solver.steady_state().density_matrix,
            lambda solver: solver.correlator(n(0)).time([1.0]),
        ):
            assert_allclose(read(ours), read(theirs), atol=1e-4)

    @pytest.mark.parametrize("flux", [pytest.param(0.0, marks=pytest.mark.long), 0.7])
    def test_core_in_its_eigenbasis_agrees_with_numpy(self, flux):
        with hunds.in_eigenstates():
            ours, theirs = (
                im.Solver(*hunds.ring(flux), builder=im.NaturalBuilder(1e-4), propagator=x)
                .greens_function()
                .retarded([1j])
                for x in (self.subject, "numpy")
            )
        assert_allclose(ours, theirs, atol=1e-4)

    @pytest.mark.parametrize("builder", [im.BalancedBuilder(1e-3), im.ITEBDBuilder(0.2, 1e-7)])
    def test_drive_and_rates_agree_with_numpy(self, builder):
        channel = im.HamiltonianChannel(lambda t: n(0) * n(1) + np.sin(t) * n(0))
        ours, theirs = self.both(channel, builder, lambda s: s.quench((1, 0), [0.6]))
        assert_allclose(ours.density_matrix, theirs.density_matrix, atol=1e-10)
        ours, theirs = self.both(
            im.anderson(1, -0.3), builder, lambda s: s.relaxation(n(0), (1, 0))
        )
        assert_allclose(ours.predict([9.0]), theirs.predict([9.0]), atol=1e-8)


@pytest.mark.parametrize("builder", [im.BalancedBuilder(1e-6), im.ITEBDBuilder(0.2, 1e-10)])
def test_state_stays_on_the_device(stand_in, builder):
    fake_cupy.largest_download[0] = 0
    bath = im.SemicircularBath(1.0, beta=3.0)
    state = im.Solver(
        im.anderson(0.5, -0.2), bath, builder=builder, propagator="cupy"
    ).steady_state()
    assert 0 < fake_cupy.largest_download[0] < state.settings["amplitudes"] / 10


def test_a_new_propagator_needs_only_an_array_module():
    class Elsewhere(im.Propagator):
        xp = fake_cupy

        def to_host(self, array):
            return array.get()

    ours, theirs = (
        im.Solver(im.anderson(1, -0.3), BATH, propagator=x).steady_state()
        for x in (Elsewhere(), None)
    )
    assert_allclose(ours.density_matrix, theirs.density_matrix, atol=1e-10)


def test_no_gpu_is_an_error_and_never_a_fallback(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(im.InputError, match="GPU"):
        im.Solver(im.anderson(1), BATH, propagator="cupy")


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_kernels_compile_with_nvcc(tmp_path):
    (tmp_path / "kernels.cu").write_text(cuda_source())
    subprocess.run(
        ["nvcc", "-ptx", "-Werror", "all-warnings", "kernels.cu"], cwd=tmp_path, check=True
    )
    assert (
        (tmp_path / "kernels.ptx").read_text().count(".entry")
        == cuda_source().count("__global__")
        > 0
    )
