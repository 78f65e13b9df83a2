site_name: sdpflow
site_description: The SDP relaxation of optimal power flow on unbalanced feeders, with a verdict and a proof
site_dir: build/manual
use_directory_urls: false # so that the built pages open from a folder, with no server
strict: true

# The hook gives the site the repository's layout, so the paths in this file start at the repository's root.
hooks: [docs/_build/hooks.py]
extra_css: [docs/_build/manual.css]
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, results, sdpflow]

theme:
  name: material
  font: false # the default fonts come from the network
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - README.md
  - docs/api.md
  - docs/architecture.md
  - docs/commands.md
  - docs/elements.md
  - docs/evaluate.md
  - docs/feeders.md
  - docs/figures.md
  - docs/inspect.md
  - docs/json.md
  - docs/mathematics.md
  - docs/opendss.md
  - docs/pandapower.md
  - docs/profiles.md
  - docs/proof.md
  - docs/python.md
  - docs/reconfiguration.md
  - docs/solvers.md
  - docs/study-file.md
  - docs/verdict.md
  - docs/without-files.md
  - docs/your-feeder.md
  - docs/extending.md
  - results/README.md
  - examples/README.md
  - CONTRIBUTING.md
  - CHANGELOG.md
