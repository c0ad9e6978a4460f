"""Shares out a survey's bytes among its topics, and turns them into the widths of slices."""

# A topic may keep this share of all that it could have before it is narrowed at all. So one that
# fits is read whole, even if its largest records come first.
_HEAD_START = 0.25
# However much earlier slices took, the later ones still get this share of their part.
_LEAST_SHARE = 0.25
# Widths rest on a guess of the sizes, so they aim a little below the limit.
_AIM = 0.95


class SurveyBudget:
    """Half is promised to the topics evenly. The rest goes to those that it lets be read whole."""

    def __init__(self, total: float, topics: int) -> None:
        self.left, self._waiting, self._promised = total, topics, total / topics / 2

    @property
    def spare(self) -> float:
        return max(self.left - self._waiting * self._promised, 0)

    def take_part(self, most: float) -> float:
        """Returns the next topic's even part of what is left."""
        part = min(max(self.left / self._waiting, self._promised), most)
        self.left, self._waiting = self.left - part, self._waiting - 1
        return part


class TopicBudget:
    """For slices of `planned` offsets. If they are the `whole` span, it may grow to `most`."""

    def __init__(self, survey: SurveyBudget, most: float, planned: int, *, whole: bool) -> None:
        self._survey, self.part = survey, survey.take_part(most)
        self.most = most if whole else self.part
        self._planned = self._planned_left = planned
        self._kept = 0
        # Once the topic has proved too large: how much it may keep in all.
        self._limit: float | None = None

    @property
    def is_spent(self) -> bool:
        return self._kept > (self._limit or self._room)

    @property
    def _room(self) -> float:
        return min(self.most, max(self.part, self._kept) + self._survey.spare)

    def keep(self, size: int) -> None:
        self._survey.left -= max(self._kept + size, self.part) - max(self._kept, self.part)
        self._kept += size

    def leave(self, planned: int) -> None:
        """Notes that a slice, which was planned so wide, is done with."""
        self._planned_left -= planned

    def close(self) -> None:
        self._survey.left += max(self.part - self._kept, 0)

    def width(self, planned: int, mean: float) -> float:
        """Returns how many of a slice's planned offsets fit, at this mean size. It may be 0.1."""
        if self._limit is None:
            fits = self._kept + mean * self._planned_left <= self._room
            if fits or self._kept + mean * planned <= _HEAD_START * self._room:
                return planned
            self._limit = _AIM * min(self._kept + self.part, self._room)
        each = (self._limit - self._kept) / self._planned_left
        return planned * min(max(each, _LEAST_SHARE * self.part / self._planned) / mean, 1)
