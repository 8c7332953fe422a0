include tests/tools/tools.mk

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
TARGET := $(or $(CARGO_TARGET_DIR),target)
DIST := bowline-$(VERSION)-linux-$(shell uname -m)

.DEFAULT_GOAL := help
.PHONY: help build demo test lint generate dist

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile

build: ## Build target/debug/bowline
	cargo build --locked

demo: build $(ENVOY) ## Run the shop on this machine and show what the mesh does
	examples/demo.sh $(TARGET)/debug/bowline $(ENVOY)

test: lint $(ENVOY) $(KUBECTL) $(API_SERVER) $(GATEWAY_API) ## Lint, then run every test that needs no root
	cargo test --locked --workspace

lint: build $(SHELLCHECK) ## Check format, lints and generated files
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- --deny warnings
	$(SHELLCHECK) .ci/run $(shell find examples tests -name '*.sh')
	test -z "$$(gofmt -l tests/tools)"
	rm -rf $(TARGET)/crds && $(TARGET)/debug/bowline crds --out $(TARGET)/crds
	diff -r crds $(TARGET)/crds || { echo 'crds/ is out of date; run make generate'; exit 1; }

generate: build ## Rewrite crds/ and the golden files
	$(TARGET)/debug/bowline crds --out crds
	INSTA_UPDATE=always cargo test --locked --lib golden

dist: ## Pack a release build with the CRDs, examples and docs into dist/
	cargo build --locked --release
	mkdir -p dist
	tar --create --gzip --file dist/$(DIST).tar.gz --transform 's,^,$(DIST)/,S' --owner 0 --group 0 \
	  LICENSE README.md crds docs examples --directory $(TARGET)/release bowline
