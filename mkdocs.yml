site_name: torchsketch
theme: readthedocs
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_docstring_attributes: true
nav:
  - A first fit: index.md
  - Recipes: recipes.md
  - Your data: data.md
  - Choosing l2: choosing-l2.md
  - Probabilities: probabilities.md
  - Learning in steps: incremental.md
  - Tables and kernels: tables.md
  - Images without a backbone: images.md
  - Images on a backbone: linear-probe.md
  - Time series: series.md
  - Text, tokens and pixels: text.md
  - Saving and deploying: saving.md
  - Command line: command-line.md
  - Scaling: scaling.md
  - Devices: devices.md
  - Reference: reference.md
  - Method: method.md
  - Benchmarks: benchmarks.md
  - More benchmarks: more-benchmarks.md
  - How we measure: benchmark-method.md
  - The paper: paper.md
  - Architecture: architecture.md
