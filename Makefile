# docs/architecture.md says what each target is for.
PYTHON ?= python3
GOLANGCI_LINT := .tools/golangci-lint
APIDIFF := .tools/apidiff
ACTIONLINT := .tools/actionlint
MODULES := $(dir $(wildcard go.mod */gen/go.mod */*/gen/go.mod */*/*/*/gen/go.mod))
# The packages with assembly, and those whose known answers depend on it.
NUMERIC := ./secagg/... ./quantize/... ./internal/kernel/... ./internal/hadamard/... ./stage/... ./models/internal/nn/...
PLATFORMS := linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
WHEELS := manylinux_2_17_x86_64 manylinux_2_17_aarch64

# The tests start many Python processes, each of which would compile Flower anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test test-go test-python test-purego test-arm64 test-slow test-torch test-oldest-flower test-packaging
.PHONY: compat lint lint-go lint-python lint-workflows check-generated build dist dist-binaries dist-wheels bench clean

# Flower gives an app 30 s to start, so the tests that run its processes come last, and alone.
# Python's others are the longest job that cannot share itself out among cores, so they start first.
test: .venv/ready test-python test-go test-purego
	.venv/bin/pytest -m 'processes and not (slow or torch)'

# go vet is part of lint.
test-go:
	go test -vet=off -race ./...

test-purego:
	go test -vet=off -tags purego $(NUMERIC)

test-python: .venv/ready
	.venv/bin/pytest -m 'not (processes or torch or packaging or compat)'

test-arm64:
	CGO_ENABLED=0 GOARCH=arm64 go test -exec qemu-aarch64 $(NUMERIC) ./privacy/... ./tensor/... ./internal/half/... ./models/... ./fl/internal/wire/... ./fl/internal/step/... ./fl/internal/edition/... ./fl/internal/optimizer/... ./internal/pedersen/... ./charter/...
	CGO_ENABLED=0 GOARCH=arm64 go test -exec qemu-aarch64 ./fl -run Version1

test-slow: .venv/ready
	go test -vet=off ./fl -run Traffic -traffic
	go test -vet=off ./cmd/internal/crash -run Soak -soak
	.venv/bin/pytest -m slow

test-torch: .venv-torch/ready
	.venv-torch/bin/pytest -m torch

test-oldest-flower: .venv-oldest/ready
	.venv-oldest/bin/pytest

test-packaging: .venv/ready
	.venv/bin/pytest -m packaging

compat: .venv/ready $(APIDIFF)
	APIDIFF=$(abspath $(APIDIFF)) .venv/bin/pytest -m compat python/tests/compat $(ARGS)

lint: lint-go lint-python lint-workflows

lint-go: $(GOLANGCI_LINT)
	@unformatted=$$(git ls-files '*.go' | xargs gofmt -l); [ -z "$$unformatted" ] || { echo "gofmt: $$unformatted"; exit 1; }
	for module in $(MODULES); do (cd $$module && $(CURDIR)/$(GOLANGCI_LINT) run ./...) || exit 1; done

# Two examples have a trainer.py, which mypy cannot take in one run.
lint-python: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/mypy examples/exec-trainer

lint-workflows: $(ACTIONLINT)
	$(ACTIONLINT)

check-generated:
	go generate ./...
	git diff --exit-code -- '*_amd64.s' '*_amd64.go'

build:
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/fl-...

dist: dist-binaries dist-wheels

dist-binaries:
	for platform in $(PLATFORMS); do \
		folder=dist/nfsa-$${platform%/*}-$${platform#*/}; \
		CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/} go build -trimpath -ldflags=-s -o $$folder/ ./cmd/fl-... || exit 1; \
		cp LICENSE $$folder/ && cp datasets/digits/NOTICE $$folder/ || exit 1; \
	done

# auditwheel names the oldest platform whose libraries have all that a wheel links against.
dist-wheels: .venv-dist/ready
	for tag in $(WHEELS); do \
		WHEEL_PLATFORM=$$tag .venv-dist/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir dist . || exit 1; \
		.venv-dist/bin/auditwheel show --json dist/*-$$tag.whl | grep -E '"overall_tag": "manylinux_2_(5|12|17)_' || { echo "auditwheel refuses $$tag"; exit 1; }; \
	done

bench: .venv/ready
	.venv/bin/python python/build_core.py
	PYTHONPATH=python .venv/bin/python -m bench $(ARGS)

clean:
	rm -rf bin dist .cache .tools .venv .venv-torch .venv-oldest .venv-dist python/nfsa/libnfsa.*

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/.tools go install -ldflags=-s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

$(ACTIONLINT):
	GOBIN=$(CURDIR)/.tools go install -ldflags=-s github.com/rhysd/actionlint/cmd/actionlint@v1.7.12

$(APIDIFF):
	GOBIN=$(abspath $(@D)) go install -ldflags=-s golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f

.venv/ready: PACKAGES := --group test --group lint
.venv-torch/ready: PACKAGES := --group torch
.venv-dist/ready: PACKAGES := --group dist
.venv-oldest/ready: PACKAGES := --group test 'flwr==1.30.*'
%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet 'pip>=25.1'
	$*/bin/python -m pip install --quiet --no-compile $(PACKAGES)
	touch $@
