"""The command that shows the paper's mappings."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from calib.cli.console import Reply, command
from calib.cli.options import Json, SystemArgument, parse_numbers

if TYPE_CHECKING:
    from calib.jobs.mapping import MappedSystem


def map_(
    system: SystemArgument,
    coefficients: Annotated[
        str | None, typer.Option(metavar="C0,C1...", help="Of 1/H, lowest power first.")
    ] = None,
    lowpass: Annotated[
        str | None, typer.Option(metavar="TAU[,TAU...]", help="Time constants, in seconds.")
    ] = None,
    axonal_delay: Annotated[float, typer.Option(metavar="S", help="A pure delay.")] = 0.0,
    pulse: Annotated[float, typer.Option(metavar="S", help="The width of a pulse extender.")] = 0.0,
    order: Annotated[
        int | None, typer.Option(metavar="K", help="Use the synapse's Pade form of this order.")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="S", help="Discretise; coefficients are those of z.")
    ] = None,
    at_dc: Annotated[
        bool, typer.Option("--at-dc", help="Expand the Lambert-W series of a delay about 0 Hz.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Map a system onto one stated synapse, with no chip."""
    with command(as_json) as reply:
        from calib.base.errors import InputError
        from calib.jobs.mapping import map_system
        from calib.theory.synapse import SynapseModel

        if (coefficients is None) == (lowpass is None and not pulse and not axonal_delay):
            raise InputError(
                "give either --coefficients, or --lowpass with any --axonal-delay and --pulse."
            )
        synapse: Any = parse_numbers("--coefficients", coefficients)
        if coefficients is None:
            synapse = SynapseModel(parse_numbers("--lowpass", lowpass), pulse, axonal_delay)
        mapped = map_system(system, synapse, dt=dt, order=order, at_dc=at_dc)
        _describe(reply, mapped, discrete=dt is not None)


def _describe(reply: Reply, mapped: "MappedSystem", discrete: bool) -> None:
    import numpy as np

    reply.data |= {
        "coefficients": mapped.coefficients,
        "band": mapped.band,
        "stable": mapped.stable,
    }
    if mapped.coefficients is not None:
        reply.say(f"coefficients: {', '.join(f'{c:.8g}' for c in mapped.coefficients)}")
    if mapped.band is not None and np.isfinite(mapped.band):
        reply.say(f"holds up to {mapped.band:.3g} Hz")
    if mapped.function:
        reply.data["function"] = mapped.function
        reply.lines += ["drive for each state, where u' is the next derivative or value of u:"]
        reply.lines += [f"  {text}" for text in mapped.function]
    if (mapping := mapped.mapping) is not None and mapped.poles is not None:
        matrices = {"A": mapping.a, "B": mapping.b, "C": mapping.c, "D": mapping.d}
        reply.data |= matrices | {"B_derivatives": mapping.b_derivatives}
        reply.data["poles"] = [(pole.real, pole.imag) for pole in mapped.poles]
        if len(mapping.b_derivatives) > 1:
            term = "B for u[t + {}]" if discrete else "B for derivative {} of u"
            matrices |= {term.format(j): b for j, b in enumerate(mapping.b_derivatives)}
        for name, matrix in matrices.items():
            shown = np.array2string(matrix + 0.0, precision=6, max_line_width=120)
            title = "B (held input)" if name == "B" else name
            reply.say(f"{title} =\n{shown}")
        reply.say(f"The loop is {'' if mapped.stable else 'not '}stable.")
    if mapped.frequencies is not None and mapped.errors is not None:
        pairs = list(zip(mapped.frequencies, mapped.errors))
        reply.data["frequency_error"] = [{"frequency": f, "error": error} for f, error in pairs]
        reply.table(("Hz", "|error|"), ((f"{f:.4g}", f"{error:.2g}") for f, error in pairs))
