"""Finds the report that makes the server end the stream, so that it can be set aside."""

from collections import Counter

from fawac_client.storage.refused import MOST_REFUSALS

SpooledReport = tuple[int, bytes]  # Its ticket, and its serialized `Report`.


class SuspectReports:
    """Tracks the reports that may have broken the stream, so that they are sent again singly.

    A report is blamed only on a stream that has answered an empty request, since otherwise the
    server may be failing on everything.

    Attributes:
        has_replied: Whether the server has replied on the current stream.
        sent_alone: The suspect in the latest request, if it held one.
    """

    def __init__(self) -> None:
        self.has_replied = False
        self.sent_alone: SpooledReport | None = None
        self._last_ticket = 0
        self._failures: Counter[int] = Counter()

    def remain_after(self, ticket: int) -> bool:
        """Return whether any suspect comes after this ticket."""
        return ticket < self._last_ticket

    def note_failure(self, last_sent: int, was_unanswered: bool) -> SpooledReport | None:
        """Suspect every report up to a ticket.

        Args:
            last_sent: The ticket of the last report that was sent on the failed stream.
            was_unanswered: Whether the latest request still awaited its reply.

        Returns:
            The report to set aside, if one has now failed alone often enough.
        """
        self._last_ticket = max(self._last_ticket, last_sent)
        if self.sent_alone is None or not was_unanswered:
            return None

        ticket, _ = self.sent_alone
        self._failures[ticket] += 1
        if self._failures[ticket] < MOST_REFUSALS:
            return None
        del self._failures[ticket]
        return self.sent_alone
