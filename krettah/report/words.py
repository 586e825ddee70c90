"""A fitted model's settings, for a reader who does not know the method."""

from typing import Any

from krettah.summary import shares_text

_WEIGHTS = (
    "The weights were learned by hiding readings in the pattern of the real gaps, and differ by "
    "series and by the length of the gap."
)


def in_words(model: Any) -> list[str]:
    """Return some paragraphs on an `Imputer`, or on one `KReTTaH`."""
    if not hasattr(model, "trials_"):
        return [
            f"One KReTTaH model with the settings that were given: ranks {model.ranks_} and "
            f"{model.n_landmarks_} landmarks. It stopped after {model.n_iter_} steps."
        ]
    parts, cycles = model.model_.parts, " and one of ".join(map(str, model.periods_))
    purposes = " ".join(f"“{name}” {part.ingredient.purpose}." for name, part in parts.items())
    return [
        f"Each gap is a weighted mix of these fills. {purposes} {_WEIGHTS}",
        f"Shares: {shares_text(model)}.",
        *([f"The data has a cycle of {cycles} steps."] if cycles else []),
        *(
            f"{name}'s part uses {len(part.settings)} of the {len(part.trials)} models that were "
            f"tried. The main one has {part.ingredient.in_words(part.settings[0])}."
            for name, part in parts.items()
            if part.settings
        ),
    ]
