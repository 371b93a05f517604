"""What a person sees of a fit."""

from reference import problem

from torchsketch import SketchedLinearHead

X, Y, _ = problem()


def test_the_bar_shows_the_gap_falling_within_80_columns(capsys):
    report = SketchedLinearHead(sketch_size=5).fit(X, Y, progress=True).report
    lines = capsys.readouterr().err.split("\r")
    assert max(map(len, lines)) < 80
    assert all(
        any(f"round {n}, pass {entry.passes}, gap {entry.gap:.0e}" in line for line in lines)
        for n, entry in enumerate(report.history, 1)
    )


def test_the_plot_holds_the_gaps_and_the_path(tmp_path):
    report = SketchedLinearHead(l2=[1.0, 0.01], sketch_size=5).fit(X, Y).report
    gaps, path = report.plot(tmp_path / "fit.png").axes
    assert gaps.lines[1].get_ydata()[-1] == report.gap and list(path.lines[0].get_xdata()) == [1.0, 0.01]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
