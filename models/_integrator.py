"""The simple integrator of Ernst and Fejlek: dy/dt = u."""

from pathlib import Path

import diffrax

from osejax import System


def integrator() -> System:
    """The simple integrator, with the paper's 16 requirements."""
    return System(
        name="integrator",
        inputs={"u": (-1, 1)},
        outputs=["y"],
        horizon=30,
        segments=30,
        output_step=0.1,
        state={"y": 0.0},
        vector_field=_motion,
        solver=diffrax.Bosh3(),
        requirements=Path(__file__).with_name("integrator.stl"),
    )


def _motion(t: float, x: dict, u: dict, p: dict) -> dict:
    return {"y": u["u"]}
