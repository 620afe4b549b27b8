"""From a log's visits to a model."""
