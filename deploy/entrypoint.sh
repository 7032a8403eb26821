#!/bin/sh
# Runs `meshnode` with these arguments. Before the first `up` it founds a mesh, or joins one.
set -eu

if [ "${1:-}" = up ] && [ ! -e "$MESHNODE_DIR/joined" ]; then
    if [ -n "${JOIN_TOKEN_FILE:-}" ]; then
        meshnode join - ${NODE_NAME:+--name "$NODE_NAME"} < "$JOIN_TOKEN_FILE"
        touch "$MESHNODE_DIR/joined"
    elif [ -n "${JOIN_TOKEN:-}" ]; then
        printf %s "$JOIN_TOKEN" | meshnode join - ${NODE_NAME:+--name "$NODE_NAME"}
        touch "$MESHNODE_DIR/joined"
    elif [ ! -e "$MESHNODE_DIR/log.db" ]; then
        meshnode init ${NODE_NAME:+--name "$NODE_NAME"}
    fi
fi
exec meshnode "$@"
