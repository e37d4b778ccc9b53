import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from scipy.interpolate import PchipInterpolator

import osejax

ROWS = np.array([1, 1, 0.5, 1, 1, 1, 0.5, -1, -1, 0])


def panels(figure):
    return {ax.get_ylabel(): ax for ax in figure.axes}


def test_the_compared_expression_has_its_threshold_and_deciding_instant(make_verdict):
    verdict = make_verdict("always (2 * y - full < 9)", ROWS)
    shown = panels(verdict.plot())
    assert list(shown) == ["u", "2 * y - full", "y", "full"]
    curve, threshold, *marks = shown["2 * y - full"].lines
    np.testing.assert_array_equal(curve.get_ydata(), 2 * verdict.trace["y"] - verdict.trace["full"])
    assert set(threshold.get_ydata()) == {9}
    assert [m.get_xydata().tolist() for m in marks if m.get_marker() == "o"] == [[[7, 11]]]
    assert list(panels(verdict.plot(["full"]))) == ["u", "2 * y - full", "full"]


@pytest.mark.parametrize("interpolation", ["constant", "linear", "cubic"])
def test_inputs_are_drawn_as_they_are_interpolated(make_tank, make_verdict, interpolation):
    verdict = make_verdict("always (y < 5)", ROWS, model=make_tank(interpolation=interpolation))
    drawn = verdict.plot().axes[0].lines[0].get_path().vertices.T
    time, knots = np.arange(0.25, 10, 0.5), np.linspace(0, 10, 10)
    expected = {
        "constant": ROWS.repeat(2),
        "linear": np.interp(time, knots, ROWS),
        "cubic": PchipInterpolator(knots, ROWS)(time),
    }
    np.testing.assert_allclose(np.interp(time, *drawn), expected[interpolation], atol=1e-3)


def test_convergence_is_the_mean_count_of_falsified_requirements(
    make_verdict, make_run, make_result
):
    def run(first, second):
        a = make_verdict("always (y < 5)", 1, "A", first=first)
        return make_run(a, make_verdict("always (y < 5)", bool(second), "B", first=second))

    curve = make_result(run(10, 40), run(20, None)).plot_convergence().axes[0].lines[0]
    assert curve.get_xydata().tolist() == [[1, 0], [10, 0.5], [20, 1], [40, 1.5], [100, 1.5]]


def test_the_library_plot_leaves_out_failed_simulations(make_verdict, make_run, make_result):
    run = make_run(make_verdict("always (y < 5)", 1), levels=(0.5, 1, -0.25), status=(0, 1, 0))
    (ax,) = make_result(run).plot_library("y").axes
    assert [line[-1].tolist() for line in ax.collections[-1].get_segments()] == [
        [10, 5],
        [10, -2.5],
    ]


def test_what_cannot_be_plotted_is_refused(make_run, make_result, unjudged):
    full, empty = make_result(make_run(unjudged)), make_result(make_run(unjudged, levels=()))
    for call, message in [
        (full.plot, "LOST has no trace"),
        (empty.plot_library, "no successful simulation"),
        (make_result(make_run(unjudged, keep=())).plot_library, "no output"),
        (lambda: full.plot_library("ful"), "Did you mean 'full'"),
        (lambda: full.plot_library(run=1), "from 0 to 0"),
    ]:
        with pytest.raises(osejax.InputError, match=message):
            call()


def test_names_stay_text_and_matplotlib_stays_as_it_was(make_tank, make_verdict, markup):
    names = [f"_${i}\\no$" for i in range(5)]
    model = make_tank(
        lambda scenario: dict.fromkeys(names, scenario.time),
        inputs={"$\\no$": (0, 1)},
        outputs=names,
        integer_outputs=[],
    )
    verdict = make_verdict('always ("_$0\\\\no$" < "_$1\\\\no$")', 1, markup, model)
    settings = matplotlib.rcParams.copy()
    figure = verdict.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    texts = " ".join(text.get_text().replace("\n", " ") for text in figure.findobj(Text))
    assert all(name in texts for name in [markup, *names])
    assert dict.__eq__(matplotlib.rcParams, settings)
    assert not pyplot.get_fignums()  # or a notebook would show it twice


def test_show_hands_the_figure_to_pyplot(make_verdict, monkeypatch):
    shown, figure = [], make_verdict("always (y < 5)", 1).plot([])
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close("all")
    assert shown == [figure]
    figure.savefig(buffer := io.BytesIO(), format="pdf")
    assert buffer.getvalue().startswith(b"%PDF")
