BIN := .venv/bin

.PHONY: lint
# mypy does not follow the package mapping of pyproject.toml, so it reads the source through links.
lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/types/beam_moments
	ln -sfn ../../../transforms ../../../pipelines build/types/beam_moments/
	MYPYPATH=build/types $(BIN)/mypy --strict -p beam_moments
