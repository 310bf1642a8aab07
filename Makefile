# Each target first installs the Debian packages that it lacks: see .ci/need.

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))

# The tests against real peers mostly wait for protocol timers.
export RUST_TEST_THREADS ?= 6

.PHONY: build deb demo test cards models fuzz soak bench lint

build:
	@.ci/need build xdp
	cargo build --locked --release

deb:
	@.ci/need build xdp deb
	cargo build --locked --release -p sixhop-cli
	@apps/packaging/build-deb "$(TARGET)/release/sixhop" "$(TARGET)/debian"

# `make demo DEMO_ARGS=--shell` stays in one of the hosts.
demo:
	@.ci/need build demo
	@.ci/need xdp || { echo "Building without AF_XDP."; features=--no-default-features; }; \
		cargo build --locked --release -p sixhop-cli $${features:-}
	@"$(TARGET)/release/sixhop" demo $(DEMO_ARGS)

test: models
	@.ci/need build xdp demo deb test
	SIXHOP_PROGRAM="$(TARGET)/debug/sixhop" cargo test --locked --workspace --no-fail-fast $(TEST_ARGS)

# `make cards CARDS_ARGS="--kernel newest --card igb"` runs one row of the table.
cards: export SIXHOP_CARDS_CACHE ?= $(TARGET)/cards
cards: export SIXHOP_PROGRAM ?= $(TARGET)/release/sixhop
cards: build
	@.ci/need cards systemd-guest deb
	cargo run --locked -p sixhop-cards -- $(CARDS_ARGS)

models:
	@.ci/need build
	cargo run --locked --manifest-path tests/loom/Cargo.toml --target-dir "$(TARGET)/models"

fuzz:
	@.ci/need build fuzz
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked --debug cargo-fuzz
	.ci/fuzz $(FUZZ_ARGS)

soak: build
	"$(TARGET)/release/sixhop-bench" soak $(SOAK_ARGS)

bench: build
	@.ci/need bench dpdk
	"$(TARGET)/release/sixhop-bench" --output "$(TARGET)/bench" $(BENCH_ARGS)
	@echo "The table, its JSON and the charts are in $(TARGET)/bench."

lint:
	@.ci/need build xdp lint
	cargo fmt --all --check
	cargo fmt --all --check --manifest-path tests/loom/Cargo.toml
	cppcheck --quiet --error-exitcode=1 --enable=warning,style,performance,portability bench/peers
	shellcheck apps/packaging/build-deb apps/packaging/debian/p* .ci/run .ci/need .ci/fuzz .ci/ruff
	shellcheck tests/cards/fetch tests/cards/make-initramfs tests/cards/guest/agent tests/cards/guest/init
	.ci/ruff check
	.ci/ruff format --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --manifest-path tests/loom/Cargo.toml --target-dir "$(TARGET)/models" -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps
	cargo check --locked --workspace
	cargo check --locked -p sixhop-cli --no-default-features
