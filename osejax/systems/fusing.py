"""Whether a model that asks for the fused path gets it: by its kind, the card, and a trial."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from osejax.backend import current_device, is_tracing, tuned_jit
from osejax.errors import InputError, Notice
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.systems.model import JaxModel
from osejax.systems.ode.fused.values import UnfusableError
from osejax.systems.tracing import Kernel, Version, run, version_of

_CAPABILITIES = ("9.", "10.")  # compiling a kernel for an older card aborts the process
_INPUTS = 200  # more than one block of lanes, and not a whole number of blocks
_NUDGE, _CLOSE, _STRAYS = 1e-5, 1e-3, 0.02  # shares of an input, an output's range, the inputs
_ALL_FAILED = "no simulation succeeded that its kernel could be checked against"
_REMEMBERED = 64
_reasons: dict[Any, str] = {}  # from each trial; empty if it passed


def version_for_batches(
    model: JaxModel, parameters: Mapping[str, PyTree], space: InputSpace
) -> Version:
    """`version_of`, with a kernel if the model asks for one and can have it, or else a notice.

    The kernel is tried within the bounds of `space`, as a bare model has lost its own.
    """
    version = version_of(model, parameters)
    if not model.fused:
        return version
    fused = version._replace(kernel=Kernel(interpret=model.fused == "interpret"))
    if reason := model._why_not_fused() or _why_not(model, space, fused, parameters):
        warnings.warn(model._not_fused(reason), Notice, stacklevel=3)
        return version
    return fused


def _why_not(
    model: JaxModel, space: InputSpace, fused: Version, parameters: Mapping[str, PyTree]
) -> str:
    device = current_device()
    capability = getattr(device, "compute_capability", "")
    if model.fused != "interpret" and not capability.startswith(_CAPABILITIES):
        found = f"compute capability {capability}" if capability else f"a {device.platform.upper()}"
        return f"that needs an NVIDIA GPU of compute capability 9 or 10, and JAX runs on {found}"
    key = fused, jax.tree.structure(model._bare()), jax.tree.structure(dict(parameters))
    if key not in _reasons:
        if len(_reasons) >= _REMEMBERED:
            del _reasons[next(iter(_reasons))]
        _reasons[key] = _tried(model, space, fused, parameters)
    # Other parameters may let the simulations succeed.
    return _reasons.pop(key) if _reasons[key] == _ALL_FAILED else _reasons[key]


def _tried(
    model: JaxModel, space: InputSpace, fused: Version, parameters: Mapping[str, PyTree]
) -> str:
    try:
        with jax.core.eval_context():
            return _trial(model._bare(), space, fused, parameters)
    except jax.errors.UnexpectedTracerError:
        return "its rules close over a traced value. Pass that as a parameter"
    except (UnfusableError, InputError) as reason:
        return str(reason)
    except Exception as error:  # Mosaic has no one class of error for what it cannot compile
        text = textwrap.shorten(f"{type(error).__name__}: {error}", 200)
        return f"its kernel cannot be built or run ({text})"


def _trial(
    model: JaxModel, space: InputSpace, fused: Version, parameters: Mapping[str, PyTree]
) -> str:
    """Compare the two paths on random inputs.

    Rounding can move a switch, and chaos magnifies that. So at each instant, the kernel may stray
    on twice as many inputs as a nudge has yet made the plain path do, and on a few more.
    """
    draws = np.random.default_rng(0).random((2, _INPUTS, model.space.size))
    points = np.stack([draws[0], draws[0] + _NUDGE * (draws[1] - 0.5)])
    model = jax.tree.map(_stand_in, model)
    defaults = model._defaults()
    others = {
        name: jax.tree.map(_stand_in, defaults.get(name, given) if is_tracing(given) else given)
        for name, given in parameters.items()
    }

    def traces(kernel: Kernel | None, points: Float[np.ndarray, "inputs size"]) -> Trace:
        return _run_batch(model, fused._replace(kernel=kernel), *space.decode(points), others)

    ours = traces(Kernel(model.fused == "interpret", on_trial=True), points[0])
    plain, nudged = (traces(None, each) for each in points)
    if not np.any(plain.status == Status.OK):
        return _ALL_FAILED
    allowed = 2 * np.maximum.accumulate(_strays(nudged, plain), 1) + _STRAYS * _INPUTS
    for output, instant in np.argwhere((strays := _strays(ours, plain)) > allowed):
        return (
            f"its kernel disagrees with it on {plain.names[output]} at {plain.time[instant]:g} s, "
            f"for {strays[output, instant]} of {_INPUTS} inputs. Please report that"
        )
    return ""


@tuned_jit
def _run_batch(model: JaxModel, version: Version, rows: Array, own: dict, shared: dict) -> Trace:
    return jax.vmap(lambda rows, own: run(model, version, rows, shared | own))(rows, own)


def _stand_in(leaf: PyTree) -> PyTree:
    """Ones for a value that the caller's `jit` or `grad` traces: any serves to compare by."""
    return jnp.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf


def _strays(traces: Trace, plain: Trace) -> Int[np.ndarray, "outputs time"]:
    """On how many inputs each sample is not close to the plain path's, or the status differs."""
    ours, theirs = (np.array(each.values, np.float64) for each in (traces, plain))
    finite = np.ma.masked_invalid(theirs)
    slack = _CLOSE * finite.ptp(2) + 16 * np.finfo(plain.values[0].dtype).eps * abs(finite).max(2)
    is_close = np.isclose(ours, theirs, 0, slack.filled(0)[..., None], equal_nan=True)
    return (~is_close | np.asarray(traces.status != plain.status)[:, None]).sum(1)
