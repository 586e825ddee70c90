"""A fitted model's settings, for a reader who does not know the method."""

from typing import Any

from krettah.summary import shares_text

_INGREDIENTS = (
    "Each gap is a weighted mix of three fills. KReTTaH finds a few patterns that the series "
    "share. The local kernel looks at nearby times and at related series. Interpolation joins the "
    "nearest readings by a straight line. The weights were learned by hiding readings in the "
    "pattern of the real gaps, and differ by series and by the length of the gap."
)


def _model(settings: dict[str, Any]) -> str:
    parts = [f"{sum(settings['n_landmarks'])} shared patterns at most"]
    if any(any(weights) for weights in settings["smoothing"]):
        parts.append("kept smooth between neighbours")
    if settings["n_kernels"] > 1:
        parts.append("with separate ones for slow and for fast change")
    if settings["lags"] > 1:
        parts.append(f"where one series may lead another by up to {settings['lags'] - 1} steps")
    if settings.get("period"):
        parts.append(f"over cycles of {settings['period']} steps")
    if settings["power"] != 1:
        parts.append("with large values damped")
    if settings["divergence"]:
        parts.append("with flow conserved at the junctions")
    return ", ".join(parts)


def in_words(model: Any) -> list[str]:
    """Return some paragraphs on an `Imputer`, or on one `KReTTaH`."""
    if not hasattr(model, "settings_"):
        return [
            f"One KReTTaH model with the settings that were given: ranks {model.ranks_} and "
            f"{model.n_landmarks_} landmarks. It stopped after {model.n_iter_} steps."
        ]
    cycles = " and one of ".join(map(str, model.periods_))
    return [
        _INGREDIENTS,
        f"Shares: {shares_text(model)}.",
        *([f"The data has a cycle of {cycles} steps."] if cycles else []),
        f"KReTTaH's part uses {len(model.settings_)} of the {len(model.trials_)} models that "
        f"were tried. The main one has {_model(model.settings_[0])}.",
    ]
