# Reads the topic orders to its end, and writes each minute's rows to the topic moments.
# With --streaming it follows the topic.
#
#   pip install 'apache-beam[yaml]'
#   python -m apache_beam.yaml.main --yaml_pipeline_file=examples/kafka.yaml

pipeline:
  type: chain
  transforms:
    - type: KafkaMoments
      config:
        topics: orders
        brokers: localhost:9092
        fields: [customer.id]
        window: 1m
        estimators:
          half: {type: StableFn, config: {p: 0.5}}
    - type: WriteRows
      config:
        topic: moments
        brokers: localhost:9092

providers:
  - type: python
    config: {}
    transforms:
      KafkaMoments: beam_moments.transforms.KafkaMoments
      WriteRows: beam_moments.transforms.WriteToKafka
