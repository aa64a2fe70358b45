"""The constants of the natural builder, each with its meaning and its origin.

`core/tuning.py` defines the four origins. Γ is the largest width that a bath gives to a level, and
Z is the quasiparticle weight. docs/theory/selected-ci.md has the method.
"""

import attrs

from ...core.tuning import derived, margin, rounding, tuned


@attrs.frozen
class ScaleParameters:
    """The energies that the modes must span, and what kind of model this is."""

    # The typical energy of an excitation is 2Γ plus this share of the interaction.
    typical_interaction: float = tuned(0.1)
    # The most that a bath's band adds to the highest energy, in typical energies.
    widest_band: int = tuned(30)
    # The share of a bath's weight that counts as its band.
    band_weight: float = tuned(0.9)
    # First-order amplitudes have their denominators raised by this many lowest scales.
    softness: int = tuned(3)
    # A Lorentzian of width Γ has this weight within 0.18 Γ of its centre.
    held_weight: float = derived(0.15)
    # So this multiple of the energy that holds `held_weight` is about Γ.
    beyond_onset: float = derived(5.0)
    # The weight that bath levels mix into a state, from which on the modes must span them.
    coupled_weight: float = margin(1e-3)
    # The least π J(μ) / Γ of a metal. With less, the ground state may be degenerate.
    least_metal: float = margin(1e-3)
    # A bath has a pseudogap if π J(μ) is below this many Γ.
    pseudogap: float = tuned(0.1)
    # A kernel with more poles than this is treated as a continuum.
    most_discrete_poles: int = tuned(20)
    # The most that the interaction times |G| may be, for a flavour to count as free.
    free_coupling: float = tuned(0.01)
    # The imaginary frequencies, in Γ, at which the discretised Δ is compared with the true one.
    star_heights: tuple[float, ...] = margin((0.3, 1, 3))
    # The error to which Δ is fitted for Dyson's equation.
    kernel_tolerance: float = rounding(1e-7)
    # In a loop's trial, this share of tol.
    trial_fit_share: float = margin(1e-3)
    # The factor by which a gapped model is resolved more finely, for its sharp band edges.
    gap_blur: float = tuned(0.4)
    # A metal counts as a Hund's metal from so many flavours on,
    hunds_flavours: int = tuned(5)
    # if it has a Z below this.
    hunds_weight: float = tuned(0.4)


@attrs.frozen
class StarParameters:
    """The bath as real levels."""

    # Gauss nodes in each panel. With fewer, the complex modes begin to resolve single levels.
    nodes: int = tuned(6)
    # The ratio between the edges of a panel.
    panel_ratio: float = tuned(1.2)
    # The same in an insulator. Its modes are discounted less, and would resolve the levels.
    gap_panel_ratio: float = tuned(1.07)
    # For sharp peaks, the factor on such a panel's width and on the discount. Less gains nothing.
    fineness: float = tuned(0.25)
    # The outermost levels, with this share of the weight, keep the usual panels.
    coarse_weight: float = tuned(1e-3)
    # A bath with a pseudogap is laid out for that from this energy on, in Γ.
    gap_from: float = margin(0.02)
    # So many levels are never lumped together.
    few_levels: int = tuned(60)
    # The first edge of a panel, in Γ.
    lowest_edge: float = rounding(1e-7)
    # Panels double in width below this energy, in Γ.
    dense_from: float = tuned(1e-5)
    # They also double above this one.
    dense_to: float = tuned(1e3)
    # (coupling / energy)² of a level that only fills a place.
    faint_coupling: float = rounding(2.5e-11)
    # Levels beyond this multiple of the highest scale may be merged into one.
    tail_start: int = tuned(3)
    # The most that this merging may change ∂Δ/∂ω at the Fermi level.
    tail_slope: float = rounding(1e-6)
    # J is read this far on either side of μ, in Γ, to tell a metal.
    fermi_distance: float = margin(1e-4)
    # The accuracy to which a bath's edges and peaks are located.
    survey_tolerance: float = rounding(1e-4)
    # With fewer kinks of J than this, each gets a mesh that is graded towards it.
    most_knots: int = tuned(100)
    # The ratio of successive cells in that mesh.
    knot_grading: float = tuned(0.6)
    # Their number on each side.
    knot_cells: int = tuned(48)


@attrs.frozen
class ModeParameters:
    """The reference, and the orbitals in which excitations are counted."""

    # The least filling that a reference is given.
    emptiest: float = tuned(1e-3)
    # The accuracy of the reference's level, as a share of the farthest one.
    level_resolution: float = rounding(1e-11)
    # A filling that is missed by less than this is that of a level at μ.
    symmetric_filling: float = rounding(1e-6)
    # (coupling / Γ)² of the level that a flavour with no bath gets as a partner.
    lone_coupling: float = rounding(1e-8)
    # Empty modes, and as many filled ones. With the core they must fit into 64 bits.
    most_modes: int = derived(24)
    # The complex ones of an insulator with sharp peaks.
    most_sharp_modes: int = derived(30)
    # The weight of the last mode, as a share of the first one's.
    least_mode: float = rounding(1e-7)
    # The factor on that for complex modes, whose weights are squares.
    least_complex_mode: float = rounding(1e-2)
    # Complex modes end where a state grows at this many typical energies. Sound ones reach 0.35.
    most_growth: float = tuned(2.0)
    # So many are kept in any case.
    sure_modes: int = margin(12)
    # A column with less than this outside the earlier ones adds no mode.
    dependent_column: float = rounding(1e-9)
    # At T = 0, the Gramian discounts a level at this share of its energy.
    cold_slope: float = tuned(0.08)
    # The same at T > 0.
    warm_slope: float = tuned(0.12)
    # The factor on the whole discount in an insulator, whose G(t) lasts long at any energy.
    gap_discount: float = tuned(0.4)
    # In a gap or a pseudogap, successive cuts take these further factors in turn.
    varied_discounts: tuple[float, ...] = tuned((1.0, 0.8, 1.2))
    # Any factor other than 1 on the holes' least rate keeps the ket's modes apart from the bra's.
    hole_floor: float = tuned(1.1)
    # Any factor just below 1 on the bra's weights orders modes that would tie.
    bra_order: float = rounding(0.99)
    # Virtual excitations are followed up to this multiple of the highest scale.
    virtual_span: int = tuned(3)
    # The relative step in β of the difference that gives the frame's derivative.
    frame_step: float = rounding(1e-4)


@attrs.frozen
class RotationParameters:
    """Where the state's norm is off in the complex modes, its last real modes are faded out."""

    # The norm may be off by this multiple of √cut, which the truncation alone gives.
    usual_defect: float = tuned(10.0)
    # The most that a mode may grow. The first is taken that loses little enough.
    growths: tuple[float, ...] = tuned((7.0, 10.0, 14.0, 20.0, 30.0, 50.0, 100.0))
    # That is this share of the norm's defect.
    lost_share: float = tuned(0.1)
    # The error of G(t), in lost weights. The whole miss has been 0.4 of them.
    lost_error: float = margin(0.5)


@attrs.frozen
class SelectionParameters:
    """Which determinants are kept. Shares are those of the threshold, cut × Γ."""

    # An excitation is followed if it alone gives this share.
    screen: float = tuned(0.1)
    # The ground state is far cheaper than G, so it is kept down to this share.
    ground_share: float = tuned(0.1)
    # The same for the thermofield state.
    gibbs_share: float = tuned(0.03)
    # The same for the determinants of the reference, with which the cooling begins.
    reference_share: float = tuned(1e-3)
    # The least weight of a determinant of the reference, with which a ground state begins.
    least_reference: float = rounding(1e-20)
    # The share of the threshold for the terms that a change to the complex modes gives.
    rotated_share: float = tuned(0.1)
    # A determinant of the state enters the sectors of G from this multiple on.
    source_share: float = tuned(3.0)
    # The same in the core's eigenbasis, where a light row need not join those sectors itself.
    eigen_source_share: float = tuned(0.3)
    # In the core's eigenbasis, the images of the state under d are kept down to this share.
    image_share: float = tuned(0.3)
    # There, an entry of the matrix is left out if it changes the energy by less than this share.
    least_entry: float = tuned(0.03)
    # The share of the missing second-order energy by which a row's diagonal is shifted.
    dressing_share: float = tuned(0.5)
    # The most that all shifts may be, over the energy of the candidates that were seen to drop.
    dropped_share: float = tuned(4.0)
    # The least change of the core's energy in those denominators, in Γ.
    dressing_gap: float = tuned(0.7)
    # One-body terms below this share of the lowest scale are left out.
    least_hop: float = rounding(1e-8)
    # The cut at which the search for the ground state begins.
    coarsest_cut: float = tuned(1e-3)
    # The largest factor between two cuts on the way down from there.
    ground_step: float = tuned(3.2)
    # Davidson's method ends at this share of the residual that the dropped determinants leave.
    residual_share: float = tuned(0.3)
    # Where a cold metal mixes flavours, the error of ρ falls as this power of the cut.
    mixing_power: float = margin(0.2)
    # The size of that error is read from a state whose cut is coarser by at least this factor.
    tail_distance: float = margin(3.5)
    # With no state that is coarser by this factor, the last size stands.
    least_tail_ratio: float = margin(1.5)


@attrs.frozen
class SearchParameters:
    """The coarse solves that choose the reference, and that say whether T matters."""

    # The cut of these solves at T = 0, for Z = 1.
    search_cut: float = tuned(1e-4)
    # Their cut at T > 0.
    warm_cut: float = tuned(3 * 1e-4)
    # The most solves at T = 0.
    cold_rounds: int = tuned(10)
    # The most solves at T > 0.
    warm_rounds: int = tuned(3)
    # The least Z that a reference is given.
    least_weight: float = tuned(1e-4)
    # Below this Z the search's cut falls as Z². Else truncation would leave a pole in Σ, which
    # looks like a lower Z in each round.
    tiny_weight: float = tuned(0.02)
    # But by no more than this factor.
    most_finer: float = tuned(0.05)
    # In a pseudogap, a Z below this is left to the cooling, which ends once the state is still.
    unscreened: float = tuned(1e-3)
    # The change of a filling, at T = 0, after which the solve is repeated before Z is read.
    cold_filling: float = tuned(0.04)
    # The same at T > 0, at `warm_cut`.
    warm_filling: float = tuned(0.02)
    # Z has settled once a solve keeps this share of it.
    settled_weight: float = tuned(0.65)
    # With as many flavours as a Hund's metal, a Z below this is followed to finer cuts.
    doubtful_weight: float = tuned(0.55)
    # The cut then falls by this factor, for as long as Z does.
    cut_ratio: float = tuned(10.0)
    # Z has converged once a finer cut keeps this share of it.
    converged_weight: float = tuned(0.93)
    # No finer cut is tried after one with so many determinants.
    most_rows: int = tuned(15_000)
    # The imaginary frequencies, in lowest scales, at which Σ's slope and curvature are read.
    slope_heights: tuple[float, ...] = tuned((0.5, 1, 1.5))
    # The βΓ from which on a metal's ground state is tried.
    cold_metal: int = tuned(3)
    # The factor on a Fermi liquid's T² terms, as the cost of taking the ground state.
    thermal_margin: int = margin(3)


@attrs.frozen
class CoolingParameters:
    """Imaginary time, from β = 0 to the model's temperature."""

    # β times the largest energy at the start. An element of ρ is then off by a quarter of this.
    first_phase: float = derived(3e-6)
    # The most that the first β may be, as a share of the range in which the steps are even.
    first_share: float = tuned(1e-2)
    # Frames for each factor of e in β, between which the generator is interpolated.
    frames_per_e: int = tuned(8)
    # Entries of the generator below this share of the largest energy are left out.
    least_entry: float = rounding(1e-7)
    # The factor in β between two selections.
    leg_ratio: float = tuned(1.5)
    # The same in the core's eigenbasis, where the state moves less.
    eigen_leg_ratio: float = tuned(2.0)
    # The legs that it takes to compare the last state with one at half of its β.
    least_legs: int = derived(3)
    # Before the steps' error is measured, a step in ln β is this times cut^`step_power`.
    step_factor: float = tuned(2.2)
    # The same in the core's eigenbasis.
    eigen_step_factor: float = tuned(4.0)
    # See `step_factor`.
    step_power: float = tuned(0.2)
    # The longest step in ln β.
    longest_step: float = tuned(0.25)
    # The share of tol that the measured error of the steps may take.
    step_share: float = tuned(0.07)
    # The most steps in a leg. What they leave is still counted in `error`.
    most_steps: int = tuned(100)
    # The most by which the threshold is raised while β is small.
    early_loosening: float = tuned(10.0)
    # In the core's eigenbasis, it is raised by this power of the final β over the present one.
    eigen_loosening: float = tuned(1.5)
    # It then stays below this share of the weight that each eigenstate has at β = 0.
    diagonal_share: float = tuned(0.2)
    # It uses this power of the room up to there.
    room_power: float = tuned(0.8)
    # The multiple of T that is added to each energy denominator.
    thermal_softness: int = tuned(4)
    # A change of ρ that falls at least as β^−0.4 sums to this multiple of the last one.
    remaining_change: int = derived(3)
    # Two unresolved levels have the memory 1/2, and may end with all weight in one.
    remaining_memory: int = derived(2)
    # Two cuts that agree on the remainder to this share show that it is not truncation.
    same_remainder: float = margin(0.2)
    # Levels of the atom within this share of the largest energy are degenerate.
    same_energy: float = rounding(1e-12)
    # The same for their shifts, which the discretised baths give to about 1e-8.
    same_shift: float = rounding(1e-6)


@attrs.frozen
class GappedParameters:
    """The mixture of bound states, for baths with a gap."""

    # In Γ. A model with a narrower one is cooled.
    narrowest_gap: float = tuned(0.02)
    # The least β × gap.
    least_beta_gap: float = tuned(2.0)
    # βΓ that stands for T = 0.
    largest_beta: float = rounding(1e12)
    # Of tol: the most weight that the levels within the gap may have.
    dropped_share: float = tuned(0.2)
    # A screened moment gives G a peak of the weight 9 v²/E², where a free one mixes in 2 v²/E².
    screening: float = derived(4.5)
    # The gap is found as for these multiples of tol, in turn.
    gap_trials: tuple[float, ...] = tuned((1.0, 3.0))
    # And as for this tol at most.
    loosest_tol: float = tuned(1e-2)
    # The gap is taken as this share of the distance to the first level that matters.
    gap_share: float = tuned(0.7)
    # The levels that only fill a place lie at least this many gaps from μ.
    partner_distance: float = tuned(1.5)
    # The share of tol that all which the mixture leaves out may cost.
    error_share: float = tuned(0.5)
    # (width / Γ)² that the impurity gives to a free carrier.
    carrier_width: float = margin(0.1)
    # Sectors are sought down to a Gibbs weight of tol over this.
    window_weight: int = tuned(30)
    # The cut at which sectors are compared.
    sector_cut: float = tuned(3e-5)
    # The error of a sector's energy at that cut, in Γ: thirty times the cut.
    energy_noise: float = margin(30 * 3e-5)
    # At a finer cut, that error is this many times cut × Γ, plus twice a spacing's change.
    cut_noise: int = margin(10)
    # A model with more sectors near its lowest is cooled.
    most_sectors: int = tuned(60)
    # A sector two electrons away is tried if its atom lies within this many Γ of the window.
    neighbour_range: int = margin(3)
    # An excited state of the atom may lie lower by half of its energy and this many Γ.
    level_doubt: float = margin(0.05)
    # The most bound states that are solved in one sector.
    most_roots: int = tuned(6)
    # The lower ones are lifted by this many Γ, and by the gap.
    lift: int = margin(2)
    # The next begins on the atom's configurations that have this weight in its low states.
    least_configuration: float = tuned(1e-3)
    # A member with less weight adds nothing to G.
    least_member: float = rounding(1e-9)
    # The lines by which a member's spectrum is known, to bound what is left out.
    gauss_nodes: int = tuned(60)
    # Those lines have too little weight at a band's edge, so carriers count this many times.
    carrier_margin: float = margin(2.0)
    # How far a coarse line may lie from the member that it is, in Γ.
    same_line: float = margin(0.02)
    # Of tol: a bound below this is not worth a spectrum.
    negligible_share: float = tuned(0.003)


@attrs.frozen
class TargetParameters:
    """The frequencies at which the determinants of G are selected."""

    # Steps of the recurrence from which they are selected.
    trial_steps: int = tuned(48)
    # The power of 1/ω by which a low frequency counts for more.
    emphasis: float = tuned(0.5)
    # The factor between two frequencies.
    ratio: float = tuned(3.0)
    # Their largest number.
    most: int = tuned(8)
    # Their height, over their frequency.
    slope: float = tuned(0.4)
    # Further ones lie at so many peaks of the spectrum.
    peaks: int = tuned(3)
    # Their height, over the lowest scale.
    peak_height: float = tuned(0.7)
    # The least share of the weight that such a peak has within that height.
    least_peak: float = tuned(0.03)


@attrs.frozen
class GreensParameters:
    """The sectors with N ± 1 particles, and Lanczos's recurrence in them."""

    # Rounds of selection where there are no earlier determinants.
    first_selections: int = tuned(3)
    # The most points on each side of the Fermi level at which peaks are sought.
    peak_points: int = tuned(2000)
    # Before any is known, a charged sector is taken to have this many times the state's rows.
    first_rows: int = tuned(8)
    # The frequencies of the selection reach at least this many lowest scales.
    least_span: int = tuned(4)
    # The height of the one at ω = 0, in lowest scales.
    first_height: float = tuned(1.5)
    # The most steps of a recurrence.
    most_lanczos: int = tuned(6000)
    # A recurrence is lengthened by 1 / `extended_part` of its steps.
    extended_part: int = tuned(4)
    # The fewest steps that are added at once.
    least_extension: int = tuned(32)
    # Resolving η at the edge of a spectrum of width W takes this many times √(W / η) steps.
    edge_steps: int = tuned(3)
    # At T > 0 the frequencies lie inside the spectrum, which takes this many times more.
    warm_steps: int = tuned(3)
    # A norm below this share of the matrix's ends the recurrence, which is then exact.
    breakdown: float = rounding(1e-9)
    # A source with a smaller norm is zero.
    empty_source: float = rounding(1e-12)
    # The error of the steps is what the last 1 / `compared_part` of them have changed.
    compared_part: int = margin(3)
    # The share of the accuracy that this error may take.
    steps_share: float = tuned(0.08)
    # At T > 0 that share grows with the steps, by this factor at most.
    most_easing: float = tuned(2.0)
    # The same share for a correlator, and for the lines of a discrete bath.
    response_steps_share: float = tuned(0.1)
    # At T > 0, steps that leave more than this share of the accuracy must also follow G(t) in time.
    doubted_share: float = tuned(0.015)
    # They do so for as long as it is above this multiple of the accuracy.
    followed_size: float = tuned(2.0)
    # That takes this multiple of |L| t steps.
    following_steps: float = tuned(1.2)
    # But at most this multiple of those so far.
    most_following: float = tuned(3.0)
    # A state counts as just kept below this importance.
    light: float = tuned(3.0)
    # The share of their weight that the inertia of the virtual states may add to a line's norm.
    inertia_share: float = tuned(0.03)
    # In a trial, which only selects, the inertia begins at this share of the highest scale.
    trial_inertia: float = tuned(0.6)
    # The range of times, in 1/Γ, in which the end of G(t) is sought.
    followed_times: tuple[float, float] = tuned((0.5, 200.0))
    # Their number.
    followed_points: int = tuned(300)
    # Extensions over which the change must fall, or else the recurrence is left as it is.
    patience: int = tuned(5)
    # The same for a correlator.
    response_patience: int = tuned(4)
    # The factor by which it must fall.
    progress: float = tuned(0.7)
    # The least time up to which G(t) is checked, in 1/Γ.
    horizon: float = margin(10.0)
    # G(iω₀) magnifies the errors of the steps and the fit by about this factor.
    imaginary_gain: float = tuned(2.0)
    # The multiples of ω₀ at which the fit and the steps are checked.
    checked_frequencies: tuple[float, ...] = margin((1, 3, 5, 9, 17, 33, 65, 129))
    # For a discrete bath, G(t) is compared from this share of that time on.
    late_times: float = margin(0.9)
    # The number of those times.
    late_points: int = margin(20)
    # There, G(iy) is compared from this share of the lowest scale on.
    lowest_probe: float = margin(1e-2)
    # The number of those frequencies.
    probe_points: int = margin(5)
    # The frequencies at which a discrete bath's correlator is compared.
    discrete_points: int = margin(400)
    # The width of a sharp line of G, as a share of the highest scale.
    line_width: float = rounding(1e-10)
    # The same in a correlator.
    response_width: float = rounding(1e-11)
    # A line with less weight is left out.
    least_line: float = rounding(1e-13)
    # A pole lasts if it is narrower than this, in Γ, and than `sharp_share` of its energy.
    sharp_width: float = margin(0.02)
    # See `sharp_width`. A Kondo peak is as wide as it is far from μ, and a bound state is not.
    sharp_share: float = margin(0.1)
    # The width in Γ below which a pole at μ lasts too.
    sharp_floor: float = margin(1e-5)
    # The share of tol from which on lasting poles end the time in which G is known.
    lasting_share: float = margin(0.1)
    # Lasting poles with less than this weight lengthen that time in proportion.
    weak_line: float = margin(0.1)


@attrs.frozen
class FitParameters:
    """Σ as a sum of poles, from its values at points a little above the real axis."""

    # The height of the points, over their frequency.
    probe_slope: float = tuned(0.07)
    # Their least height, in lowest scales, in the cold.
    cold_floor: float = tuned(0.3)
    # It rises to this multiple of T, up to half of the lowest scale.
    warm_floor: float = tuned(1.5)
    # Below this accuracy, the least height falls at T > 0.
    floor_accuracy: float = tuned(5e-3)
    # It falls as this power of the accuracy.
    floor_power: float = tuned(0.25)
    # The points reach this multiple of the highest scale.
    probe_span: int = tuned(4)
    # Near a peak of G they come down to this share of its width.
    peak_height: float = tuned(0.7)
    # From there they rise with this slope.
    peak_slope: float = tuned(0.3)
    # At T > 0 they are no higher than this over the time that the steps follow.
    followed_height: float = tuned(2.0)
    # They come down by this factor at most.
    most_lowering: int = tuned(10)
    # Their spacing, over their height.
    probe_spacing: float = tuned(0.6)
    # At T = 0, a peak counts from a weight of this multiple of the accuracy on. At T > 0 it is 2.
    cold_peak: float = tuned(0.6)
    # An error in Σ is taken to act for no longer than this many 1/Γ.
    least_decay: int = margin(20)
    # In a gap, an error counts as if it were this many half widths of the gap above the axis.
    gap_weight: int = margin(4)
    # Where tol is about G(iω_n), its relative error counts by this factor more than one in G(t).
    imaginary_weight: int = margin(100)
    # The share of the accuracy that the misfit may take.
    fit_share: float = tuned(0.02)
    # The same for a correlator.
    response_fit_share: float = tuned(0.05)
    # The fit is made as for this accuracy at most.
    loosest_fit: float = tuned(3e-3)
    # The most poles.
    most_poles: int = tuned(80)
    # A Σ below this share of the tolerance needs no pole.
    no_poles: float = rounding(1e-3)
    # Poles are tried once the rational fit is within this multiple of the tolerance.
    worth_trying: int = tuned(3)
    # A fit replaces the best one if it lowers the misfit by this factor.
    improvement: float = tuned(0.7)
    # The search ends after so many fits that do not.
    most_stalls: int = tuned(4)
    # Z is read at ω = 0, so poles are kept from there by this multiple of the lowest height.
    clearance: float = tuned(3.0)
    # The same for a Fermi liquid, where that costs little.
    smooth_clearance: float = tuned(6.0)
    # The factor on the misfit that counts as little.
    smooth_cost: int = tuned(3)
    # Points cannot tell the width of a line that is narrower than this share of their height.
    sharp_pole: float = tuned(0.2)
    # A pole that is no line is moved down to this share of the points' height.
    noise_depth: float = tuned(0.7)
    # In an insulator, these shares of that depth are tried in turn.
    gapped_depths: tuple[float, ...] = tuned((1.0, 0.3, 0.1))
    # Until the misfit is at most this many times what it was, or what is asked for.
    taming_cost: float = tuned(5.0)
    # A line is kept if its effect is this multiple of the tolerance.
    strong_line: int = tuned(30)
    # A direction of a line's residue may be noise if it has less than this share of the largest.
    weak_direction: float = margin(0.01)
    # A line's residue has at least this ratio of its real to its imaginary part.
    real_residue: int = tuned(3)
    # A pole with this share of Σ's weight is kept as a Mott pole.
    mott_share: float = margin(0.03)
    # It must also exceed this many times the squared height of the points.
    mott_height: int = margin(10)
    # The weight of the Fermi liquid's law Im Σ(0) = 0 among the points.
    law_weight: int = tuned(30)
    # Singular values below this share are left out of the least squares.
    conditioning: float = rounding(1e-10)


@attrs.frozen
class ExtrapolationParameters:
    """From two cuts to a vanishing one, for a Hund's metal among determinants."""

    # The error is taken to fall as this power of the cut.
    power: float = tuned(0.5)
    # Two cuts must differ by this factor.
    least_ratio: float = tuned(2.0)
    # The height of the points at which Σ's change is read, over their frequency.
    slope: float = tuned(0.5)
    # Their spacing, over their height.
    spacing: float = tuned(0.4)
    # The penalty on the residues of its fit. With more it misses G(iω_n), and with less it rings.
    penalty: float = tuned(0.03)


@attrs.frozen
class MemoryParameters:
    """Σ at the Matsubara frequencies in the real modes, for a warm Hund's metal."""

    # The factor between the numbers of the frequencies at which the real-axis Σ is corrected.
    point_ratio: float = tuned(1.6)
    # The share of the accuracy that the last steps may change. They converge fast, so it is small.
    steps_share: float = tuned(0.02)
    # The share of the accuracy by which the corrected Σ may miss them.
    misfit_share: float = tuned(0.05)
    # Where tol is about G(iω_n), the real axis is solved at this multiple of the cut.
    real_axis_cut: float = tuned(5.0)
    # Its steps and its fit then aim at this multiple of the accuracy.
    real_axis_accuracy: float = tuned(5.0)


@attrs.frozen
class ExactParameters:
    """Models that need no selection: a few levels, or no interaction."""

    # Flavours and levels together, up to which every state is kept.
    most_sites: int = tuned(12)
    # At T = 0, states within this share of the spectrum's width are ground states.
    degenerate: float = rounding(1e-11)
    # The error that is stated for ρ.
    state_error: float = rounding(1e-11)
    # The error that is stated for G, up to the time at which the lines' width makes it that.
    lines_error: float = rounding(1e-7)
    # Lines within this share of the highest scale are one.
    resolution: float = rounding(1e-12)
    # Their width, in units of that distance.
    width: int = rounding(10)
    # Gibbs weights below this do not enter ρ, nor such products a correlator.
    least_weight_kept: float = rounding(1e-17)
    # Nor do transitions between states with less than this enter a spectrum.
    least_population: float = rounding(1e-15)
    # Nor those with a smaller amplitude.
    least_amplitude: float = rounding(1e-9)
    # Beyond so many lines, neighbours are merged.
    most_lines: int = tuned(4000)
    # The time, in 1/Γ, up to which merged lines hold.
    merged_horizon: float = margin(30.0)
    # They are merged as for this accuracy at least.
    finest_merging: float = tuned(1e-5)
    # The share of the accuracy that merging may take.
    merging_share: float = tuned(0.1)
    # With no interaction, a level nearer to μ than this many Γ is taken to lie on it.
    nearest_level: float = rounding(1e-13)
    # The sum over frequencies is resolved up to this multiple of the highest scale.
    quadrature_end: int = tuned(10)
    # Its error.
    quadrature_error: float = margin(3e-6)


@attrs.frozen
class ScheduleParameters:
    """The falling cuts, and what is changed between two of them."""

    # The cut of the first run.
    first_cut: float = tuned(3e-5)
    # The same in the core's eigenbasis.
    first_eigen_cut: float = tuned(1e-4)
    # The error that is expected of it.
    first_accuracy: float = tuned(0.01)
    # No finer cut is tried.
    finest_cut: float = rounding(1e-20)
    # Below so many determinants, the cut falls by `cut_ratio`, and otherwise by its root.
    small_basis: int = tuned(2000)
    # See `small_basis`.
    cut_ratio: int = tuned(10)
    # Runs that may grow or stall.
    most_failures: int = tuned(3)
    # The next run is expected to divide the error by this.
    expected_gain: int = tuned(4)
    # And at least by this.
    least_gain: float = tuned(1.5)
    # A fixed cut is expected to have the error `fixed_factor` × cut^`fixed_power`.
    fixed_factor: int = margin(3)
    # See `fixed_factor`.
    fixed_power: float = margin(0.4)
    # The error is held above this multiple of the cut.
    cut_scale: float = margin(100.0)
    # For a discrete bath, the error of G is held above this multiple of √cut.
    resonant_dynamics: int = margin(100)
    # The same for ρ.
    resonant_state: int = margin(30)
    # At T > 0, truncation damps what should last at this multiple of √cut × Γ.
    warm_decay: float = margin(0.25)
    # The share of that rate which is left in the core's eigenbasis.
    eigen_decay: float = margin(0.2)
    # In a metal it adds cut × Γ / Z², where 1 / Z² counts up to this.
    kondo_decay: int = margin(600)
    # The share of tol that the ground state may cost in place of the Gibbs state.
    thermal_share: float = tuned(0.6)
    # An error in the state of a metal changes G(iω_n) by this multiple of itself.
    state_response: float = margin(2.0)
    # The share of tol past which the reference is given the fillings that were found.
    reference_error_share: float = tuned(0.2)
    # An insulator takes its finer levels once two cuts have left more than this share of the error.
    stalled: float = tuned(0.5)
    # On those it gives up once so many more runs have not gone below that share.
    sharp_patience: int = tuned(3)
    # Both only below this cut. Above it, the selection has plateaus of its own.
    stalled_cut: float = tuned(1e-8)
    # The share of tol past which an unfinished cooling goes on.
    remainder_share: float = tuned(0.1)
    # β = 0 is solved at this β times the highest scale.
    hottest_phase: float = rounding(1e-4)
    # The first βΓ of a model that is colder than that.
    first_beta: float = tuned(200.0)
    # The last one. A state that still changes there is refused.
    last_beta: float = tuned(1e7)
    # The factor in β to the next try.
    colder: float = tuned(5.0)
    # The same for levels that are unresolved.
    far_colder: float = tuned(25.0)
    # The memory of two levels that are split by less than 3T.
    unresolved_memory: float = derived(0.1)
    # A warm start aims at this share of tol. The estimate scatters, and a miss costs a larger run.
    aim: float = tuned(0.65)
    # It moves the last cut by this factor at most.
    largest_move: float = tuned(1e2)
    # Its determinants count as those of a cut that is coarser by this factor at least.
    reselection: float = rounding(1.001)
    # Its first run is expected to have `expected_gain` × tol, and at most this.
    restart_accuracy: float = tuned(0.02)
    # It takes the determinants of the earlier cut that is nearest to this multiple of its own.
    nearest_cut: float = tuned(1.5)
    # The last runs from which the cost of tol is foreseen.
    forecast_runs: int = tuned(4)
    # A run gives a power law if it is smaller than the last by this factor.
    forecast_ratio: int = tuned(3)


SCALES = ScaleParameters()
STAR = StarParameters()
MODES = ModeParameters()
ROTATION = RotationParameters()
SELECTION = SelectionParameters()
SEARCH = SearchParameters()
COOLING = CoolingParameters()
GAPPED = GappedParameters()
COLD_TARGETS = TargetParameters()
# For G(iω_n), and for a Hund's metal in its eigenbasis, whose peaks are broad.
WARM_TARGETS = TargetParameters(emphasis=0.25, peaks=0)
# For G(t) among warm determinants, where the sharp lines of the atom's multiplets converge last.
SHARP_TARGETS = TargetParameters(trial_steps=100, emphasis=0.1, ratio=1.6, most=14, slope=0.1)
GREENS = GreensParameters()
FIT = FitParameters()
EXTRAPOLATION = ExtrapolationParameters()
MEMORY = MemoryParameters()
EXACT = ExactParameters()
SCHEDULE = ScheduleParameters()


@attrs.frozen
class NaturalParameters:
    """All of them, by the step that they steer."""

    scales: ScaleParameters = SCALES
    star: StarParameters = STAR
    modes: ModeParameters = MODES
    rotation: RotationParameters = ROTATION
    selection: SelectionParameters = SELECTION
    search: SearchParameters = SEARCH
    cooling: CoolingParameters = COOLING
    gapped: GappedParameters = GAPPED
    cold_targets: TargetParameters = COLD_TARGETS
    warm_targets: TargetParameters = WARM_TARGETS
    sharp_targets: TargetParameters = SHARP_TARGETS
    greens: GreensParameters = GREENS
    fit: FitParameters = FIT
    extrapolation: ExtrapolationParameters = EXTRAPOLATION
    memory: MemoryParameters = MEMORY
    exact: ExactParameters = EXACT
    schedule: ScheduleParameters = SCHEDULE


PARAMETERS = NaturalParameters()
