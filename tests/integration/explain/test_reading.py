"""What only a real broker has: an index of times, deleted records and a topic's settings."""

from beam_moments.pipelines.explain.reading import offsets
from beam_moments.pipelines.explain.reading.topic import TopicReader
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.client.settings import ClientSettings
from tests.pipelines.explain.reading.expected import EVER, START, seconds

DAY = 86_400


def send(broker, topic, times, partition=0):
    stamps = (START + 1000 * time for time in times)
    records = ({"key": "k", "value": f'{{"t":{it}}}', "timestamp": it} for it in stamps)
    broker.send(topic, ({**record, "partition": partition} for record in records))


def reader(broker, topic, **options):
    client = ClientSettings(broker.brokers)
    return TopicReader(topic, client, RecordFormats(), Selection((), **options))


def groups(broker):
    return {group.group_id for group in broker.admin.list_consumer_groups().result(60).valid}


def test_the_day_between_two_spans_is_not_read(broker, monkeypatch):
    before = groups(broker)
    shown, topic, times = [], broker.topic(2), range(0, DAY + 2000, 4)
    monkeypatch.setattr(Meter, "show", lambda _, records, share: shown.append(records))
    send(broker, topic, times)
    spans = [seconds(DAY + 1000, DAY + 1400), seconds(1000, 1400)]
    with reader(broker, topic) as opened:
        sample = opened.sample(spans)
        assert opened.count(spans, [()]).tolist() == [[100, 100]]
    assert len(sample.times) == 200
    assert (sample.first, sample.last) == (START, START + 1000 * times[-1])
    assert max(shown) < 2000
    assert groups(broker) <= before


def test_records_out_of_order_are_found_once(broker, monkeypatch):
    monkeypatch.setattr(offsets, "LATE_OFFSETS", 20)
    topic = broker.topic(2)
    send(broker, topic, [*range(10), DAY, *range(10, 3000)], partition=0)
    send(broker, topic, [*range(1250), 500, *range(1250, 3000)], partition=1)
    send(broker, topic, [2001], partition=1)
    with reader(broker, topic) as opened:
        counts = opened.count([seconds(0, 1000), seconds(2000, 2500)], [()])
    assert counts.tolist() == [[2001, 1001]]


def test_quiet_and_emptied_partitions_do_not_move_the_time_of_deletion(broker, caplog):
    topic = broker.topic(4)
    for partition, times in enumerate([range(100), range(100), [1, 90], [2]]):
        send(broker, topic, times, partition)
    for partition, below in enumerate([10, 20, 1, 1]):
        broker.delete_records(topic, partition, below)
    for options in ({}, {"time_field": "t"}):
        with reader(broker, topic, **options) as opened:
            sample = opened.sample([seconds(0, 5)])
        assert (len(sample.times), sample.deleted_before) == (0, START + 20_000)
        assert (sample.first, sample.last) == (START + 10_000, START + 99_000)
    assert ["the first records were deleted" in each for each in caplog.messages] == [True] * 2


def test_a_compacted_topic_gets_a_warning(broker, caplog):
    broker.create("explained-compacted", 1, cleanup_policy="compact")
    send(broker, "explained-compacted", range(5))
    with reader(broker, "explained-compacted") as opened:
        opened.sample(EVER)
    assert "is compacted" in caplog.text
