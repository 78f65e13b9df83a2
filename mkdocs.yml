site_name: sdpflow
site_description: The SDP relaxation of optimal power flow on unbalanced feeders, with a verdict and a proof
site_dir: build/manual
use_directory_urls: false # so that the built pages open from a folder, with no server
strict: true

# The hook gives the site the repository's layout, so the paths in this file start at the repository's root.
hooks: [docs/theme/hooks.py]
extra_css: [docs/theme/manual.css]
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
            heading_level: 3
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Guides:
      - docs/your-feeder.md
      - docs/verdict.md
      - docs/controls.md
      - docs/switches.md
      - docs/planning.md
      - docs/evaluate.md
      - docs/certificates.md
      - examples/README.md
  - Reference:
      - docs/study-file.md
      - docs/profiles.md
      - docs/feeders.md
      - docs/opendss.md
      - docs/pandapower.md
      - docs/commands.md
      - docs/python.md
      - docs/api.md
      - docs/output-folder.md
      - docs/json.md
      - docs/quantities.md
      - docs/certificate-format.md
  - Methods:
      - docs/two-bus.md
      - docs/mathematics.md
      - docs/proof.md
      - docs/searches.md
      - docs/other-models.md
      - docs/solvers.md
      - docs/equations.md
      - results/README.md
  - The project:
      - docs/architecture.md
      - docs/extending.md
      - CONTRIBUTING.md
      - CHANGELOG.md
