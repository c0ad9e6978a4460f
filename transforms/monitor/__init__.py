"""From topics to rows: the graph that KafkaMoments and the command line share."""
