"""The events at which each client should run `meshnode hook`. `meshnode setup` registers them."""

# By client and event, a pattern for the tools that matter there. None matches everything.
# OpenCode has no such settings: its plugin sends these events, under Claude Code's names.
EVENTS: dict[str, dict[str, str | None]] = {
    "claude": {
        "SessionStart": None,
        "UserPromptSubmit": None,
        "PostToolUse": "Read|Edit|Write|MultiEdit|NotebookEdit|Bash|Grep",
        "PostToolUseFailure": None,
        "SubagentStart": None,
        "Stop": None,
        "SessionEnd": None,
    },
    "codex": {
        "SessionStart": None,
        "UserPromptSubmit": None,
        "PostToolUse": "^(Bash|apply_patch)$",
        "SubagentStart": None,
        "Stop": None,
        "SessionEnd": None,
    },
    "gemini": {
        "SessionStart": None,
        "BeforeAgent": None,
        "AfterTool": "^(read_file|read_many_files|write_file|replace|run_shell_command"
        "|grep_search|search_file_content)$",
        "AfterAgent": None,
        "SessionEnd": None,
    },
    "cursor": {
        "sessionStart": None,
        "beforeSubmitPrompt": None,
        "postToolUse": None,
        "postToolUseFailure": None,
        "preCompact": None,
        "stop": None,
        "sessionEnd": None,
    },
    "vscode": {
        "SessionStart": None,
        "UserPromptSubmit": None,
        "PostToolUse": None,
        "SubagentStart": None,
        "PreCompact": None,
        "Stop": None,
    },
    "opencode": {
        "SessionStart": None,
        "UserPromptSubmit": None,
        "PostToolUse": "^(read|edit|multiedit|write|patch|apply_patch|bash|grep)$",
        "Stop": None,
    },
}
