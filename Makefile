# Each target makes its own environment under .venv/, from the pinned versions in requirements/.
PYTHON ?= python3

.PHONY: demo test test-slow test-all lint docs pins clean

demo: .venv/run/ready
	.venv/run/bin/bumpless demo $(ARGS)

# Four workers: the tests on real sockets mostly wait. Tests are handed out one at a time, so that
# none queue up behind a long one.
PYTEST = .venv/test/bin/pytest -q -n 4 --maxschedchunk 1

test: .venv/test/ready
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/test/ready
	$(PYTEST) -m slow $(ARGS)

test-all: .venv/test/ready
	$(PYTEST) $(ARGS)

lint: .venv/lint/ready
	.venv/lint/bin/ruff check .
	.venv/lint/bin/ruff format --check .
	.venv/lint/bin/mypy
	.venv/lint/bin/mypy scripts
	.venv/lint/bin/lint-imports
	.venv/lint/bin/hadolint Dockerfile

# Rewrites the manual's reference tables from the schemas.
docs: .venv/test/ready
	.venv/test/bin/python scripts/reference_tables.py

.PRECIOUS: .venv/%/ready
.venv/%/ready: pyproject.toml requirements/%.txt requirements/build.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"Bumpless needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv --clear .venv/$*
	.venv/$*/bin/pip install --quiet -r requirements/build.txt -r requirements/$*.txt
	.venv/$*/bin/pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

# After a change of dependencies. Needs uv.
PIN = uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
pins:
	printf 'hatchling\neditables\n' | $(PIN) - -o requirements/build.txt
	$(PIN) pyproject.toml -o requirements/run.txt
	$(PIN) pyproject.toml --extra test -c requirements/run.txt -o requirements/test.txt
	$(PIN) pyproject.toml --extra lint -c requirements/run.txt -o requirements/lint.txt

clean:
	rm -rf .venv
