site_name: mcframe
site_description: Monte Carlo methods with honest error bars
use_directory_urls: false # so that site/ can be read with no server

theme:
  name: readthedocs

exclude_docs: |
  __pycache__/
  /reference/*.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference/attrs_signatures.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list

nav:
  - Start:
      - mcframe: index.md
      - tutorial.md
      - hierarchical-models.md
      - choosing-a-method.md
      - coming-from-emcee.md
      - examples/index.md
      - limits.md
  - Models and results:
      - targets.md
      - numpy.md
      - jax.md
      - diagnostics.md
      - plots-and-export.md
  - Methods:
      - default-sampler.md
      - mode-search.md
      - chains.md
      - gradient-kernels.md
      - tuning.md
      - gibbs.md
      - tempering.md
      - independent-draws.md
      - expectations.md
      - importance-sampling.md
      - rare-events.md
      - smc.md
      - nested-sampling.md
      - noisy-likelihoods.md
      - model-comparison.md
      - abc.md
      - variational.md
      - graphical-models.md
      - finite-chains.md
  - Running:
      - long-runs.md
      - clusters.md
      - store-format.md
      - The command: command.md
  - Extending:
      - conformance.md
      - plugins.md
      - writing-a-sampler.md
      - architecture.md
      - contributing.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/core.md
      - benchmarks/default.md
      - benchmarks/hierarchical.md
      - benchmarks/numpy.md
      - benchmarks/everyday.md
      - benchmarks/evidence.md
      - benchmarks/scaling.md
      - benchmarks/trust.md
      - benchmarks/conformance.md
      - benchmarks/independent.md
      - benchmarks/expectations.md
      - benchmarks/rare_events.md
      - benchmarks/gibbs.md
      - benchmarks/finite.md
      - benchmarks/graphical.md
      - benchmarks/abc.md
      - benchmarks/particles.md
      - benchmarks/long_runs.md
  - Reference:
      - reference/index.md
      - papers.md
      - reference/targets.md
      - reference/distributions.md
      - reference/samplers.md
      - reference/kernels.md
      - reference/tuning.md
      - reference/results.md
      - reference/errors.md
      - reference/plugins.md
      - reference/testing.md
      - reference/graphical.md
      - reference/finite.md
      - reference/variational.md
      - reference/plot.md
