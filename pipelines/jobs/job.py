"""What a scan or a watch is to do."""

from dataclasses import dataclass

from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig
from beam_moments.transforms.windows.slicing import Timing


@dataclass(frozen=True)
class Job:
    """From records to rows, whatever their source."""

    selection: Selection
    timing: Timing
    sketch_config: SketchConfig
    row_builder: RowBuilder


@dataclass(frozen=True)
class Topics:
    """The source of a job that reads Kafka."""

    names: tuple[str, ...]
    kafka: KafkaAccess
    formats: RecordFormats
    # None for a scan.
    live: WatermarkPolicy | None
    from_latest: bool
    to_latest: bool
    # The settings that give saved offsets and sketches their meaning, as messages name them.
    fingerprint: dict[str, str]
    # The topics that are each a source of their own. None if `names` are one source.
    each: TopicChoice | None = None

    def read_spec(self, job: Job) -> ReadSpec:
        decoder = KafkaDecoder(job.selection, self.formats)
        return ReadSpec(
            self.names,
            self.kafka.client(),
            tuple(decoder.columns),
            job.timing,
            self.live,
            from_latest=self.from_latest,
            to_latest=self.to_latest,
            decode=decoder,
            decodes_time=job.selection.time_field is not None,
            each=self.each,
        )
