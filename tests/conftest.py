import pytest


@pytest.fixture
def pipeline():
    """A TestPipeline on the in-process runner. Left to choose, Beam would try to download Prism."""
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.testing.test_pipeline import TestPipeline

    return TestPipeline(runner="FnApiRunner", options=PipelineOptions([]))
