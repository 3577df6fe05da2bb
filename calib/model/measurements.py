"""The measurements that fits are made from. Board files keep them, so that they can be refitted."""

from dataclasses import dataclass, field

from calib.base.arrays import SHARED, Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Frequency responses at the lines that a periodic stimulus excites.

    Attributes
    ----------
    frequencies : (lines,) in Hz
    amplitudes : (lines,) of the stimulus at unit peak
    level : (n,) the peak drive
    response : (n, lines) complex output per unit of drive
    variance : (n, lines) of `response`
    distortion : (n,) output beyond noise at lines that were not excited, as a share of the response
    clipped : (n,) True where samples pile up at the highest or lowest value
    separated : (n,) False where a voltage trace could not be split into membrane and synapse
    settling_time : seconds allowed for the start-up transient
    """

    frequencies: Array = field(metadata=SHARED)
    amplitudes: Array = field(metadata=SHARED)
    level: Array
    response: Array
    variance: Array
    distortion: Array
    clipped: Array
    separated: Array
    settling_time: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """A spectrum to fit, and one from another stimulus to check the fit on."""

    fitted: Spectrum
    held_out: Spectrum


@dataclass(frozen=True, eq=False)
class Excitation:
    """An input that, at each of `times`, delivers an impulse and takes a new level.

    It stands at `before` until the first. Arrays are (events,).

    Attributes
    ----------
    since : for a sampled input, when each earlier level was last seen
    shape : what it does between samples: "held", "smooth", "likely held" or "unknown"
    """

    times: Array
    levels: Array
    impulses: Array
    before: float = 0.0
    since: Array | None = None
    shape: str = "held"


@dataclass(frozen=True, eq=False)
class Recording:
    """Bench responses to one input: `outputs` is (samples, synapses), with NaN for gaps.

    Attributes
    ----------
    has_own_ids : False if the ids only count the columns of a matrix
    assumes_seconds : the file gave its times no unit
    """

    source: str
    ids: Array
    times: Array
    outputs: Array
    excitation: Excitation
    from_spikes: bool = False
    has_own_ids: bool = True
    assumes_seconds: bool = False


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """A Bode table: `outputs` is (frequencies, synapses), complex and with NaN for gaps."""

    source: str
    ids: Array
    frequencies: Array
    outputs: Array
    has_phase: bool = True
    has_own_ids: bool = True


BenchResponse = Recording | FrequencyResponse
