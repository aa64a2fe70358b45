"""The constants of the DMFT loop, each with its meaning and its origin.

`core/tuning.py` defines the four origins. D is the half bandwidth, and t is the hopping, the root
of the band's variance. docs/theory/dmft.md has the method.
"""

import attrs

from ..core.tuning import derived, margin, rounding, tuned


@attrs.frozen
class SiteParameters:
    """The shells' modes and symmetries, and the heated atom from which a loop begins."""

    # An impurity leaves out a share of Δ that is below tol by this factor. Its cost is counted.
    negligible: int = margin(4)
    # It leaves out a term of its levels that is, in units of D, below that share by this factor.
    level_share: float = margin(2.5)
    # The share to which the atom must be symmetric under time reversal.
    reversed_levels: float = rounding(1e-7)
    # Random starts in the search for a rotation.
    starts: int = margin(6)
    # A rotation is taken if it leaves less than this share off the diagonal.
    better_basis: float = tuned(0.9)
    # The most steps from each start.
    most_steps: int = margin(40)
    # D is at most this many t of the widest shell, however wide the ligands' bands are.
    widest: int = tuned(3)
    # The mean field from which a cell with ligands starts is found at this temperature, in D.
    mean_field_temperature: float = tuned(0.03)
    # It is iterated so often.
    mean_field_rounds: int = tuned(60)
    # Or until the electrons change by less than this.
    mean_field_accuracy: float = tuned(0.02)
    # The variance of a ligand flavour's occupation in the heated cell.
    ligand_variance: float = tuned(0.1)
    # What Δ leaves out acts on a local moment as its real part at this height does, in D.
    shift_height: float = margin(0.5)
    # The times at which G is convolved with itself.
    convolved_times: int = margin(6000)
    # An insulator starts with μ midway between the fillings that lie this far above and below.
    gap_electrons: float = tuned(0.3)
    # An error in Δ counts against at least this share of the widest band's variance.
    weakest_band: float = margin(1e-2)
    # An orbital with less than this share has no hops.
    flat_band: float = rounding(1e-16)
    # Added to the variance of N, so that an atom in a wide gap still answers to μ.
    least_variance: float = tuned(1e-3)
    # βt that stands for β = 0.
    hottest: float = rounding(1e-9)
    # μ is sought this many temperatures beyond the atom's levels, where all weights round to 0.
    farthest_mu: int = derived(50)
    # The mesh ends this many D beyond the atom's transitions.
    band_margin: int = tuned(4)
    # A polarised start has its fluctuations divided by this.
    polarised_spread: int = tuned(4)
    # An earlier loop whose spins differ by less than this is no start for an ordered one.
    paramagnet: float = tuned(0.05)
    # An earlier, colder J is blurred by this multiple of the rise in T.
    heating: float = tuned(1.5)
    # Unless that is below this share of its mesh.
    least_heating: float = tuned(1e-3)
    # The points of the blurred J.
    heated_points: int = tuned(1501)


@attrs.frozen
class MeshParameters:
    """The mesh in ω, and the sums over k on it."""

    # The height, in D, at which a pole of Δ shows.
    lift: float = rounding(1e-7)
    # The frequency, in D, below which the mesh is even.
    even_below: float = tuned(1e-4)
    # Above that, a step is this share of its frequency.
    log_step: float = tuned(0.04)
    # And at most this, in D, within the band.
    longest_step: float = tuned(0.005)
    # The coarse mesh has every so-many-th point of the fine one.
    thinning: int = tuned(12)
    # The most points that are added to it, on a lattice whose sum is tabulated.
    quick_points: int = tuned(6000)
    # The most points on any other.
    slow_points: int = tuned(700)
    # There, the first mesh has steps of this many D at the Fermi level.
    first_step: float = tuned(0.08)
    # The share of tol that one cell may leave, on a lattice whose sum is tabulated.
    quick_share: float = tuned(0.003)
    # The same on any other. What is left is measured, and counts in `error`.
    slow_share: float = tuned(0.03)
    # If that is over this share of tol, the sum is repeated.
    retried_share: float = tuned(0.7)
    # It is tighter than tol by these factors in turn.
    retry_gains: tuple[int, ...] = tuned((1, 4, 16))
    # Beside ligands, J counts in full where |G| t is at least this. A Hubbard band has about 0.7.
    seen_size: float = margin(0.4)
    pole_height: float = margin(2.0)  # of a pole of Δ there, over a semicircle's largest Δ
    pole_points: int = tuned(400)  # at which one is sought
    # G is read at this height, in D.
    seen_height: float = margin(0.01)
    # J counts with at least the square of this.
    least_seen: float = margin(0.1)
    # Where G is large, the mesh is finer by at most the square of this.
    most_seen: float = margin(5.0)
    # J counts in full within this many D of the Fermi level.
    always_seen: float = margin(0.1)
    # That holds where πT is below this many times the height at which G is read.
    cold_heights: float = margin(5.0)
    # A cell is halved only while Im Σ(z) is below this share of Im z. At twice that it is cut off.
    acausal: float = margin(0.25)
    # The accuracy of the ligands' spectrum, in which a gap is sought.
    ligand_accuracy: float = tuned(0.03)
    # The weight of Re Δ, which shows a pole from afar.
    real_part: float = tuned(0.03)
    # Cells count more towards the Fermi level, down to this many D.
    nearest_cell: float = tuned(0.03)
    # A point of the last mesh stays if it carries this share of tol.
    needed_area: float = tuned(1e-4)
    # The height, in D, at which the solved Δ is compared with the lattice's.
    misfit_height: float = margin(0.3)
    # The number of those points.
    misfit_points: int = margin(15)
    # An entry of J that is below tol by this factor joins no flavours.
    unseen_entry: int = margin(30)


@attrs.frozen
class FillingParameters:
    """The search for μ."""

    # The sum for a filling is resolved down to this many D.
    lowest_frequency: float = tuned(1e-3)
    # The lattice's filling is met to tol over this.
    finer: int = tuned(100)
    # Its μ is found to this share of tol × D.
    shift_tolerance: float = tuned(1e-2)
    # The factor by which a bracket of μ grows.
    widening: int = tuned(3)
    # It ends at this multiple of the mesh's end, or of T.
    farthest_shift: float = tuned(1e3)
    # The electrons on each side of a filling by which a gap is found, at least.
    least_margin: float = margin(0.02)
    # And at most.
    most_margin: float = margin(0.1)
    # In between it is this multiple of the solver's accuracy.
    margin_errors: int = margin(5)
    # The shares of the interval that these electrons span at which the states are counted.
    inner_points: tuple[float, ...] = margin((0.3, 0.5, 0.7))
    # A gap has less than this share of the margin between them. A metal has 0.8.
    gap_states: float = margin(0.1)
    # Beside ligands, the first iterations also look for a gap with so many electrons on each side.
    wide_margin: float = tuned(0.5)
    # It may hold this share of them between its inner points.
    filled_in: float = tuned(0.4)
    # A gap's edges hold the margin over this.
    edge_share: int = margin(4)
    # A gap's filling is whole if it is within this multiple of the accuracy.
    whole_filling: int = margin(3)
    # μ is not moved by less than this share of a gap's width.
    centred: float = tuned(0.01)
    # With less than this share of the doping that is asked for, the impurity is still insulating.
    undoped: float = tuned(0.3)
    # For ρ alone, in one iteration that pins the filling.
    most_solves: int = tuned(8)
    # The most by which one secant may lower the slope.
    flattening: int = tuned(4)
    # A step of μ has failed if it leaves this share of the missing electrons.
    stalled: float = tuned(0.7)
    # Unless Δ still changes by this multiple of them.
    moving: int = tuned(3)
    # Missing electrons that no estimate of the step would make good.
    astray: float = tuned(0.3)


@attrs.frozen
class MixingParameters:
    """Anderson's mixing, and the norm of a change."""

    # Iterations that are remembered.
    history: int = tuned(5)
    # An iteration is forgotten once its residual is this multiple of the last one.
    far: float = tuned(30.0)
    # The cosine from which on a residual lies along a step.
    parallel: float = margin(0.8)
    # A mixture is dropped if making it causal changes it by this share of the residual.
    clipped: float = tuned(0.2)
    # The least 1 − λ that is assumed for a slow mode.
    slowest_mode: float = margin(0.02)
    # βD that stands for β = 0.
    hottest_norm: float = rounding(1e-9)
    # The lowest imaginary frequency of the norm, in D, if πT is below it.
    first_frequency: float = margin(1e-2)
    # The factor to the next one.
    frequency_ratio: float = margin(1.3)
    # Their number.
    frequencies: int = margin(12)
    # Δ(iy) counts in units of Δ(t = 0) over this many D.
    frequency_weight: float = margin(0.1)
    # In the mixing, a change at the time t counts with e^(−tD / `echo_time`).
    echo_time: int = tuned(3)
    # Δ(iy) and the filling count with this.
    static_emphasis: float = tuned(3.0)
    # The parts with at least this emphasis measure the way along a slow mode.
    early: float = margin(0.1)
    # The share of its diagonal that is added to the normal equations.
    damping: float = tuned(1e-3)
    # And the share of the squared residual, so that the solver's error is not extrapolated.
    noise: float = tuned(0.01)


@attrs.frozen
class StepParameters:
    """How exactly each iteration solves the impurity."""

    # The loosest tol of a solve.
    loosest: float = tuned(2e-2)
    # The same for a large impurity, whose first baths are the hardest to solve.
    loosest_large: float = tuned(6e-2)
    # Its least number of flavours.
    large: int = tuned(6)
    # A solve's tol is the least change so far over this.
    tighter: int = tuned(4)
    # The next change is expected to be at least this share of the last.
    fastest_fall: float = tuned(0.3)
    # In so many first iterations, a loose solve may meet its tol on the imaginary axis alone.
    early: int = tuned(5)
    # The same while a large impurity is solved more loosely than a small one would be.
    early_large: int = tuned(12)
    # Iterations from one solve with an error to the next.
    trials: int = tuned(6)
    near_reach: int = tuned(20)  # no solve is a trial within this factor of the largest size
    # A large solve that has this multiple of its tol as its error makes the loop aim at that.
    clear_miss: float = tuned(1.5)
    # So do this many small ones in a row. A single one may have stalled by chance.
    misses: int = tuned(2)
    # Unless the error is this multiple of the loosest tol.
    hopeless: int = tuned(3)
    # G is first followed for this share of the time that the last solve needed.
    horizon_kept: float = tuned(0.8)


@attrs.frozen
class ShortcutParameters:
    """The shortcuts for insulators. `shortcuts=False` turns all of them off."""

    # π J / t, which rounding and the lift stay below where the lattice has no band.
    no_band: float = rounding(1e-4)
    # βt from which on noise at the Fermi level would make a Kondo effect.
    cold: float = tuned(30.0)
    # The same holds from this multiple of T on, for the distance from μ to the nearest band.
    wide_gap: float = margin(15.0)
    # π J / t that counts as noise at any accuracy.
    gap_noise: float = margin(2e-3)
    # βD from which on the temperature no longer ends a narrow peak.
    colder: float = tuned(500.0)
    # The electrons within which a filling counts as whole.
    commensurate: float = margin(2e-3)
    # The weight of a quasiparticle peak below which its fate is known.
    light_peak: float = margin(0.04)
    # Its minima are sought within this many t.
    peak_range: float = margin(0.8)
    # They must be below this share of its height.
    lone_peak: float = margin(0.05)
    # On the half-filled Bethe lattice, a peak of weight w changes by (U_c / U)² (1 − this × w).
    weight_law: int = derived(3)
    # A peak seems to die if (U_c / U)² is below this. A second trial must then confirm it.
    shrinking: float = margin(0.93)
    # The least factor on its weight from which its earlier weight is inferred.
    least_ratio: float = margin(0.1)
    # π J(0) / t below which a flavour's Hubbard bands are apart.
    gapped: float = tuned(0.1)
    # Of a mesh on which the edges' response is worth its time.
    most_points: int = tuned(4000)
    # The weight of Σ is read at this multiple of the mesh's end.
    far_height: int = tuned(3)
    # The response's slope is averaged over this many D.
    slope_range: float = tuned(0.05)
    # This share of it is used.
    slope_share: float = tuned(0.9)
    # The same for bound pairs off half filling, where part of the response is the other band's.
    paired_share: float = tuned(0.6)
    # The slope of a lone moment, times the weight of Σ. Far from the fixed point it is the most.
    lone_moment: int = derived(3)
    # The most near the fixed point.
    narrow_gap: int = tuned(12)
    # That is, where J changes by less than this share of its weight.
    close: float = tuned(0.15)
    # The first change has this imaginary part, in D, so that it can leave the real axis.
    push: float = tuned(0.01)
    # Iterations of the response.
    response_rounds: int = tuned(300)
    # The result is blurred over this many D at the Fermi level.
    ripple: float = tuned(0.02)
    # And over this much more for each D away from it.
    ripple_growth: float = tuned(1.5)


@attrs.frozen
class OutputParameters:
    """What is read from a result or from a user's Δ, and when that warns."""

    # The kinetic energy's sum is resolved down to this share of the highest frequency.
    lowest_energy: float = rounding(1e-6)
    # The relative accuracy that is sought for σ's sum over k.
    zone_tolerance: float = margin(1e-3)
    # The least and the most tol of the other sums over k.
    sum_tolerances: tuple[float, float] = margin((2e-3, 5e-3))
    # The step in ω of the sum for σ(0), in T. Its error is e^(−2π² / this).
    thermal_step: float = margin(1.5)
    # That step is at most this many D.
    band_step: float = margin(0.05)
    # The sum ends at this many T.
    thermal_range: int = margin(15)
    # A Fermi surface is broadened by this many D, unless a width is given.
    surface_width: float = tuned(2e-3)
    # The error that is assumed for G where the user has fixed the truncation.
    fixed_error: float = margin(1e-3)
    # The noise in σ from which on it warns.
    noisy_sum: float = margin(0.05)
    # The least π A(0) D of a flavour with a Drude peak.
    metallic: float = margin(0.05)
    # A rate below this many D makes that peak a δ function.
    no_scattering: float = rounding(1e-8)
    # Frequencies within this multiple of the rate depend on it.
    drude_range: int = margin(3)
    # A mesh warns if it cuts off this share of the spectrum.
    lost_weight: float = margin(0.01)
    # Levels from a fit are equal if they differ by less than this share of tol × T.
    same_level: float = rounding(1e-3)
    points_of_zero: int = derived(9)  # enough for a fit, where a block of Δ is given as 0
    # And this multiple of the error.
    lost_errors: int = margin(3)
    # The bath that thermalises a flavour with Δ = 0 is at least the mesh over this wide.
    mesh_share: int = tuned(20)
    # Its rate is measured against at least that width over this.
    slowest_share: int = margin(100)
    # And it is weaker than tol by this factor.
    weaker: int = margin(30)
    # The error to which Re Δ is found from Im Δ.
    transform_tolerance: float = rounding(1e-6)
    # A constant in Re Δ must be this multiple of the scatter about it.
    constant_scatter: int = margin(5)
    # And this share of the bath's rate.
    least_constant: float = margin(2e-3)
    # Re Δ is replaced, with a warning, if it scatters by this share of the rate.
    most_scatter: float = margin(0.02)


SITE = SiteParameters()
MESH = MeshParameters()
FILLING = FillingParameters()
MIXING = MixingParameters()
STEPS = StepParameters()
SHORTCUT = ShortcutParameters()
OUTPUT = OutputParameters()


@attrs.frozen
class LoopParameters:
    """All of them, by the step that they steer."""

    site: SiteParameters = SITE
    mesh: MeshParameters = MESH
    filling: FillingParameters = FILLING
    mixing: MixingParameters = MIXING
    steps: StepParameters = STEPS
    shortcut: ShortcutParameters = SHORTCUT
    output: OutputParameters = OUTPUT


PARAMETERS = LoopParameters()
