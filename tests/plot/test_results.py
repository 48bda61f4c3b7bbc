import matplotlib.pyplot as plt
import pytest

import torchlc
from torchlc import plot

from ..problems import small

X, y = small(40)
NAMES = [
    f"k__Bacteria;p__Proteobacteria;c__Gammaproteobacteria;o__Entero$bacterales_;g__Genus_{j}"
    for j in range(12)
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("lam", [0.1, 9.0])
@pytest.mark.sweep
def test_every_plot_draws_long_names_inside_the_figure_also_when_empty(lam):
    model = {"names": NAMES, "loss": "huber"}
    path, stable = (
        torchlc.path(X, y, [lam, 2 * lam], **model),
        torchlc.stability_selection(X, y, 10, lam=lam, **model),
    )
    drawings = [
        (plot.coefficient_path, path),
        (plot.scale_path, path),
        (plot.stability_profile, stable),
        (plot.cv_curve, torchlc.cross_validate(X, y, [lam, 2 * lam], **model)),
        (plot.coefficients, stable.refit()),
        (plot.coefficients, torchlc.debias(X, y, lam, names=NAMES)),
        (plot.predictions, stable.refit()),
    ]
    for draw, result in drawings:
        ax = draw(result)
        ax.figure.canvas.draw()
        box, page = ax.get_tightbbox(), ax.figure.bbox
        assert box.x0 >= page.x0 and box.x1 <= page.x1 and ax.bbox.width > 0.4 * page.width
        given = plt.subplots()[1]
        assert draw(result, given) is given


def test_plots_show_the_results_own_numbers():
    stable = torchlc.stability_selection(X, y, 20, names=NAMES, loss="huber")
    ax = plot.stability_profile(stable)
    assert ax.patches[0].get_width() == stable.frequency.max()
    assert ax.get_yticklabels()[0].get_text().endswith(f"Genus_{stable.frequency.argmax()}")
    marked = plot.predictions(refit := stable.refit()).collections[1].get_offsets()
    assert sorted(marked[:, 0]) == sorted(y[refit.fit.suspects].tolist())


@pytest.mark.parametrize("name", torchlc.plot.__all__)
def test_another_kind_of_result_is_refused(name):
    with pytest.raises(TypeError, match="must be the result of"):
        getattr(torchlc.plot, name)([1.0])
