#!/usr/bin/env bash
# Uses what is committed as an outsider would: installs it from a git URL and from its packaged
# crates, and builds an application on the SDK without our lock file. It makes release builds, so
# it is too slow for CI.
set -euo pipefail
cd "$(dirname "$0")/.."
source tests/services/sandbox.sh
make_scratch
declare -r repository=$PWD
# Shared, so that the dependencies are built once.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$repository/target}

echo "== from a git URL"
(cd "$scratch" && cargo install --locked --git "file://$repository" --root from-git ghostor)
"$scratch/from-git/bin/ghostor" demo

echo "== from the packaged crates"
rm -f "$CARGO_TARGET_DIR"/package/*.crate
cargo package --workspace --no-verify --quiet
cd "$scratch"
mkdir crates
for crate in "$CARGO_TARGET_DIR"/package/*.crate; do tar -xf "$crate" -C crates; done
# In place of a registry that would have them.
declare -a patches=()
for folder in "$scratch"/crates/ghostor-[a-z]*; do
  name=${folder##*/}
  patches+=(--config "patch.crates-io.${name%-*}.path='$folder'")
done
cargo install "${patches[@]}" --path crates/ghostor-[0-9]* --root from-crates
from-crates/bin/ghostor demo

echo "== an application on the SDK"
cargo new --quiet application
cd application
cargo add --quiet ghostor-sdk --git "file://$repository"
cargo add --quiet tokio --features macros,rt-multi-thread
cat >src/main.rs <<'END'
#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::fs::read_to_string("../server/address")?.parse()?;
    let user = ghostor_sdk::User::init("home", &address).await?;
    user.put("greeting", "hello").await?;
    assert_eq!(user.get("greeting").await?.bytes, b"hello");
    Ok(println!("stored and read back"))
}
END
../from-git/bin/ghostor server run --data ../server --listen 127.0.0.1:0 &
wait_for 60 test -s ../server/address
cargo run --quiet
