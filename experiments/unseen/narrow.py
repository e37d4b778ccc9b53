"""Violations that lie in a tiny part of the integrator's inputs."""

from collections.abc import Iterator

from osejax import System, models

_ZIGZAG = [(5, 3), (12, -2), (19, 3), (26, -2)]
_GATES = [(7, 2.1), (14, -1.3), (22, 0.4), (29, 5)]


def cases() -> Iterator[tuple[str, System, dict[str, str]]]:
    """Each one's name, model and requirement."""
    zigzag = (f"always[{t},{t + 1}] (abs(y - {y}) < 0.3)" for t, y in _ZIGZAG)
    gates = (f"eventually[{t},{t}.05] (abs(y - {y}) < 0.003)" for t, y in _GATES)
    for name, segments, formula in (
        ("one value", 1, "always (abs(u - 0.3712) > 1e-4)"),
        ("four gates", 4, f"not ({' and '.join(gates)})"),
        ("corridor", 30, "eventually[8,30] (abs(y - 3) > 0.3)"),
        ("zigzag", 30, f"not ({' and '.join(zigzag)})"),
    ):
        yield name, models.integrator().replace(segments=segments), {name: formula}
