"""The topics that a job reads, and how."""

from dataclasses import dataclass

from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.text.messages import Message, Setting


@dataclass(frozen=True)
class Topics:
    """The source of a job that reads Kafka."""

    names: tuple[str, ...]
    client: ClientSettings
    formats: RecordFormats
    # None to stop at the current end, with no record late.
    live: WatermarkPolicy | None
    from_latest: bool
    to_latest: bool
    # The topics that are each a source of their own. None if `names` are one source.
    each: TopicChoice | None = None
    max_disorder: int | None = None

    def read_spec(self, job: Job) -> ReadSpec:
        decoder = KafkaDecoder(job.selection, self.formats)
        return ReadSpec(
            self.names,
            self.client,
            tuple(decoder.columns),
            job.timing,
            self.live,
            from_latest=self.from_latest,
            to_latest=self.to_latest,
            decode=decoder,
            decodes_time=job.selection.time_field is not None,
            each=self.each,
            max_disorder=self.max_disorder,
        )


def separate_topics(choice: TopicChoice, *, each: bool) -> TopicChoice | None:
    """Returns the choice if each of its topics is a source of its own, and else None."""
    if each or choice.everything or any(map(is_pattern, choice.sources)):
        return choice
    if choice.exclude:
        template = "{} leaves out topics that a ^pattern matches: name one, such as '^' for all"
        raise SettingsError(Message(template, Setting("exclude")))
    return None
