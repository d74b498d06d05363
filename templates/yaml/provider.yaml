# Gives Beam YAML a SimilarityJoin transform. beamjoin must be installed where the pipeline is built and where it runs.
- type: python
  config: {}
  transforms:
    SimilarityJoin: |
      import apache_beam as beam
      import beamjoin
      from beamjoin.inputs import MetricSpec

      @beam.ptransform_fn
      def SimilarityJoin(inputs, metric, field, id_field="id", right_field=None, right_id_field=None,
                         threshold=None, radius=None, tokens=None, ignore_accents=False, keep_punctuation=False,
                         **settings):
          """Every near pair within one input, or between the inputs `left` and `right`, as left_id, right_id, score."""
          if isinstance(inputs, dict):
              if inputs.keys() != {"left", "right"}:
                  raise beamjoin.InputError(f"two inputs must be named left and right, got {', '.join(inputs)}")
              inputs = inputs["left"], inputs["right"]
          text = {"ignore_accents": ignore_accents, "keep_punctuation": keep_punctuation}
          chosen = MetricSpec(metric, threshold, radius, tokens, **text).named_metric()
          right = {"right_column": right_field, "right_id_column": right_id_field}
          return inputs | beamjoin.SimilarityJoin(chosen, column=field, id_column=id_field, **right, **settings)
