# Gives Beam YAML a SimilarityJoin transform. beamjoin must be installed where the pipeline is built and where it runs.
- type: python
  config: {}
  transforms:
    SimilarityJoin: |
      import apache_beam as beam
      import beamjoin
      from apache_beam.typehints.schemas import named_fields_from_element_type
      from beamjoin.inputs import Nearness

      def keyed(rows, label, id_field, field):
          types = dict(named_fields_from_element_type(rows.element_type))
          for name in (id_field, field):
              if name not in types:
                  raise beamjoin.InputError(f"there is no field {name!r}; the fields are {', '.join(types)}")
          pick = beam.Map(lambda row: (getattr(row, id_field), getattr(row, field)))
          return rows | label >> pick.with_output_types(tuple[types[id_field], types[field]])

      @beam.ptransform_fn
      def SimilarityJoin(inputs, metric, field, id_field="id", right_field=None, right_id_field=None,
                         threshold=None, radius=None, tokens=None, ignore_accents=False, keep_punctuation=False,
                         **settings):
          """Every near pair within one input, or between the inputs `left` and `right`, as left_id, right_id, score."""
          if not isinstance(inputs, dict):
              sides = keyed(inputs, "Rows", id_field, field)
          elif inputs.keys() == {"left", "right"}:
              sides = (
                  keyed(inputs["left"], "Left", id_field, field),
                  keyed(inputs["right"], "Right", right_id_field or id_field, right_field or field),
              )
          else:
              raise beamjoin.InputError(f"two inputs must be named left and right, got {', '.join(inputs)}")
          text = {"ignore_accents": ignore_accents, "keep_punctuation": keep_punctuation}
          spec = Nearness(metric, threshold, radius, tokens, **text)
          return sides | beamjoin.SimilarityJoin(spec.named_metric(), **settings)
