"""The plots of `associations` show its numbers."""

import numpy as np
import pytest

from torchlc import Survival, associations, plot

from ..inference.associations.tables import counts_with, trial


def test_a_part_is_drawn_as_it_was_tested_and_not_as_the_pooled_cohorts_show_it():
    cohort = np.repeat([0, 1], 40)
    y = 1 * (np.arange(80) % 40 < np.where(cohort, 32, 8))
    table, _ = counts_with(y - 4.0 * cohort)
    found = associations(table, y, cohorts=cohort)
    assert table["t0"][y == 1].mean() < table["t0"][y == 0].mean()
    controls, cases = (bar.get_segments()[0][0, 1] for bar in plot.change(found).collections[1::2])
    assert cases - controls == pytest.approx(float(found.effect[0])) and cases > controls
    forest = plot.effects(found, max_parts=3)
    assert [text.get_text() for text in forest.get_legend().texts] == ["0", "1", "All"]
    interval = forest.collections[0].get_segments()[0][:, 0]
    assert interval == pytest.approx(found.by_cohort["0"].to_frame().loc["t0", "lower":"upper"].tolist())
    with pytest.raises(ValueError, match="one of the leading parts"):
        plot.change(found, "t99")


def test_a_trial_is_drawn_over_time():
    table, sheet = trial(lambda week: 0.3 * week)
    ax = plot.change(associations(table, sheet["arm"], groups=sheet["subject"], time=sheet["week"]))
    placebo, treated = (bars.lines[0].get_ydata() for bars in ax.containers)
    assert treated[0] == placebo[0] == 0 and treated[-1] - placebo[-1] == pytest.approx(2.4, abs=0.5)


def test_hazard_ratios_near_1_have_a_scale_to_read():
    time = np.random.default_rng(0).exponential(size=400)
    ax = plot.effects(associations(counts_with(0 * time, noise=1)[0], Survival(time, time > 0.1)))
    low, high = ax.get_xlim()
    assert low > 0.5 and high < 2 and sum(low <= tick <= high for tick in ax.get_xticks()) >= 3
