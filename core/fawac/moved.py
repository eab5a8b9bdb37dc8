"""Keeps the import paths and names of earlier releases working, with a DeprecationWarning.

To move or rename something that was released, add it to a table here. No other code mentions an
old name. Nothing is imported until a program asks for it.
"""

import importlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module or package, and today's. Importing an old module gives the very same object.
MOVED_MODULES: dict[str, str] = {
    "fawac.alarms": "fawac.monitor.scores",
    "fawac.data.cutting.following": "fawac.data.cutting.next_observations",
    "fawac.data.cutting.strides": "fawac.data.cutting.step_sizes",
    "fawac.data.mapping.plan": "fawac.data.mapping.roles",
    "fawac.manifest": "fawac.bundle.manifest",
    "fawac.pages": "fawac.display.pages",
    "fawac.pilot": "fawac.monitor",
    "fawac.pilot.blackbox": "fawac.monitor.blackbox",
    "fawac.pilot.counts": "fawac.monitor.counts",
    "fawac.pilot.faults": "fawac.monitor.faults",
    "fawac.pilot.history": "fawac.monitor.history",
    "fawac.pilot.pilot": "fawac.monitor.safety",
    "fawac.pilot.routing": "fawac.monitor.routing",
    "fawac.pilot.rules": "fawac.monitor.settings",
    "fawac.pilot.scores": "fawac.monitor.scores",
    "fawac.pilot.tally": "fawac.monitor.totals",
    "fawac.plots": "fawac.display.plots",
    "fawac.progress": "fawac.display.progress",
    "fawac.runtime": "fawac.bundle.runtime",
    "fawac.sim.flight": "fawac.sim.monitored",
    "fawac.wording": "fawac.display.wording",
    "fawac_cli.operate": "fawac_cli.admin",
    "fawac_client.check.drive": "fawac_client.check.episodes",
    "fawac_client.failsafe": "fawac_client.fallback.alert_latch",
    "fawac_client.journey": "fawac_client.episode",
    "fawac_client.onboard.clerk": "fawac_client.onboard.uploader",
    "fawac_client.onboard.crew": "fawac_client.onboard.runtime",
    "fawac_client.onboard.driver": "fawac_client.onboard.executor",
    "fawac_client.onboard.line": "fawac_client.onboard.server_stream",
    "fawac_client.onboard.logbook": "fawac_client.onboard.report_buffer",
    "fawac_client.onboard.shelf": "fawac_client.onboard.bundle_cache",
    "fawac_client.onboard.spool": "fawac_client.storage.spool",
    "fawac_client.onboard.stock": "fawac_client.onboard.snapshot",
    "fawac_client.ros.commands": "fawac_client.ros.publishing.commands",
    "fawac_client.ros.courier": "fawac_client.ros.background_client",
    "fawac_client.ros.row": "fawac_client.ros.signal_map",
    "fawac_client.ros.senses": "fawac_client.ros.topic_cache",
    "fawac_client.route": "fawac_client.endpoint",
    "fawac_client.session": "fawac_client.client",
    "fawac_client.standby": "fawac_client.fallback.handler",
    "fawac_client.stream": "fawac_client.remote.stream",
    "fawac_client.unsent": "fawac_client.storage.outcome_queue",
    "fawac_serving.acting.briefing": "fawac_serving.acting.on_robot.briefing",
    "fawac_serving.acting.reports": "fawac_serving.acting.on_robot.reports",
    "fawac_serving.admission": "fawac_serving.acting.admission",
    "fawac_serving.alerts": "fawac_serving.watch.alerts",
    "fawac_serving.batcher": "fawac_serving.acting.batcher",
    "fawac_serving.catalog": "fawac_serving.acting.catalog",
    "fawac_serving.decision": "fawac_serving.acting.decision",
    "fawac_serving.episode": "fawac_serving.acting.episode",
    "fawac_serving.experiments.analysis": "fawac_serving.experiments.statistics.analysis",
    "fawac_serving.experiments.database": "fawac_serving.store.sql.database",
    "fawac_serving.experiments.evidence": "fawac_serving.experiments.statistics.evidence",
    "fawac_serving.experiments.forecast": "fawac_serving.experiments.statistics.forecast",
    "fawac_serving.experiments.histogram": "fawac_serving.experiments.statistics.histogram",
    "fawac_serving.experiments.ledger": "fawac_serving.store.async_store",
    "fawac_serving.experiments.outcome": "fawac_serving.store.outcome",
    "fawac_serving.experiments.plan": "fawac_serving.plan",
    "fawac_serving.experiments.schema": "fawac_serving.store.sql.schema",
    "fawac_serving.experiments.sequences": "fawac_serving.experiments.statistics.sequences",
    "fawac_serving.experiments.store": "fawac_serving.store.sql.store",
    "fawac_serving.experiments.summary": "fawac_serving.experiments.statistics.summary",
    "fawac_serving.experiments.verdict": "fawac_serving.experiments.statistics.verdict",
    "fawac_serving.fleet": "fawac_serving.acting.fleet",
    "fawac_serving.live": "fawac_serving.web.live",
    "fawac_serving.logs": "fawac_serving.watch.logs",
    "fawac_serving.metrics": "fawac_serving.watch.metrics",
    "fawac_serving.recorder": "fawac_serving.store.recording.recorder",
    "fawac_serving.shadow": "fawac_serving.acting.shadow",
    "fawac_serving.store.archive": "fawac_serving.store.sql.incident_store",
    "fawac_serving.store.census": "fawac_serving.store.sql.aggregator",
    "fawac_serving.store.database": "fawac_serving.store.sql.database",
    "fawac_serving.store.ledger": "fawac_serving.store.async_store",
    "fawac_serving.store.recorder": "fawac_serving.store.recording.recorder",
    "fawac_serving.store.schema": "fawac_serving.store.sql.schema",
    "fawac_serving.store.store": "fawac_serving.store.sql.store",
    "fawac_serving.store.tape": "fawac_serving.store.recording.episode_buffer",
    "fawac_serving.store.transactions": "fawac_serving.store.sql.transactions",
    "fawac_serving.store.whereabouts": "fawac_serving.store.sql.locations",
    "fawac_serving.tape": "fawac_serving.store.recording.episode_buffer",
    "fawac_serving.webhook": "fawac_serving.watch.pagers.webhook",
    "fawac_training.actors": "fawac_training.method.actors",
    "fawac_training.anchors": "fawac_training.search.world.residuals",
    "fawac_training.critics": "fawac_training.method.critics",
    "fawac_training.dynamics": "fawac_training.search.world.dynamics",
    "fawac_training.estimates": "fawac_training.search.estimates",
    "fawac_training.families": "fawac_training.search.families",
    "fawac_training.groundwork": "fawac_training.search.context",
    "fawac_training.imagination": "fawac_training.search.world.model",
    "fawac_training.multiplier": "fawac_training.method.multiplier",
    "fawac_training.novelty": "fawac_training.monitor.novelty",
    "fawac_training.policy": "fawac_training.monitor.policy",
    "fawac_training.recovery": "fawac_training.monitor.recovery",
    "fawac_training.report": "fawac_training.export.report",
    "fawac_training.search.driving": "fawac_training.search.behavior",
    "fawac_training.search.driving.credit": "fawac_training.search.behavior.values",
    "fawac_training.search.driving.drivers": "fawac_training.search.behavior.policy",
    "fawac_training.search.driving.luck": "fawac_training.search.behavior.returns",
    "fawac_training.search.driving.replay": "fawac_training.search.behavior.replay",
    "fawac_training.search.groundwork": "fawac_training.search.context",
    "fawac_training.search.judge": "fawac_training.search.evaluator",
    "fawac_training.search.lookalikes": "fawac_training.search.behavior.neighbors",
    "fawac_training.search.recipes": "fawac_training.search.candidates",
    "fawac_training.search.world.anchors": "fawac_training.search.world.residuals",
    "fawac_training.search.world.imagination": "fawac_training.search.world.model",
    "fawac_training.selection": "fawac_training.search.selection",
    "fawac_training.weights": "fawac_training.search.candidates",
}

# For each of today's modules: an old name in it, and today's name, as "name" or "module:name".
# A class's member is written "Class.member", under today's name of the class.
MOVED_NAMES: dict[str, dict[str, str]] = {
    "fawac.bundle.memory": {"strange_signals": "out_of_distribution_signals"},
    "fawac.bundle.runtime": {
        "OneRow": "SingleRowRuntime",
        "Reading": "ModelOutput",
        "Runtime.follow": "run_with_memory",
        "readings": "split_rows",
    },
    "fawac.data.advice": {"hazards_in_service": "serving_warnings"},
    "fawac.data.cutting.ends": {"Run": "LogEpisodes", "cut": "cut_episodes"},
    "fawac.data.cutting.joining": {
        "Piece": "fawac.data.cutting.continuations:Piece",
        "joined": "join_logs",
    },
    "fawac.data.cutting.jumps": {"lost_ends": "unmarked_ends"},
    "fawac.data.cutting.matching": {"are_places": "are_positional"},
    "fawac.data.cutting.next_observations": {"breaks": "find_mismatches"},
    "fawac.data.cutting.order": {"arrange": "sort_steps", "clock_of": "ordering_clock"},
    "fawac.data.cutting.robots": {
        "changing_at": "columns_changing_at",
        "switching_at": "find_id_switches",
    },
    "fawac.data.cutting.step_sizes": {"Strides": "StepSizes"},
    "fawac.data.formats.arrays": {"Stored": "LazyArray"},
    "fawac.data.formats.text.cells": {"tidied": "strip_cells"},
    "fawac.data.formats.text.irregular": {"whole_bytes": "complete_length"},
    "fawac.data.mapping.clocks": {
        "counts": "runs_like_clock",
        "is_no_sensor": "is_clock_or_counter",
        "is_stamp": "is_timestamp",
        "ticks": "is_clock",
    },
    "fawac.data.mapping.convention": {
        "following": "find_next_columns",
        "own_part": "strip_vector_prefix",
        "plain": "normalize_name",
        "spelled": "find_column",
        "total": "find_reward_or_cost",
        "vector": "find_vector_columns",
    },
    "fawac.data.mapping.expression": {"Words": "TextValue"},
    "fawac.data.mapping.file": {"line": "map_line", "quoted": "toml_value"},
    "fawac.data.mapping.lookup": {"Pick": "ColumnSelection", "folded": "fold_name"},
    "fawac.data.mapping.reshape": {
        "clock_of": "fawac.data.mapping.row_times:read_clock",
        "groups": "fawac.data.mapping.row_keys:rows_by_code",
        "key_codes": "fawac.data.mapping.row_keys:key_codes",
        "pivoted": "pivot_long_table",
        "pooled": "merge_files",
    },
    "fawac.data.mapping.roles": {
        "Plan": "ColumnRoles",
        "keys_of": "episode_key_columns",
        "make_plan": "assign_roles",
        "unreadable_clock": "unreadable_clock_note",
    },
    "fawac.data.mapping.starter": {"Seen": "SignalStats", "Starter": "StarterMapBuilder"},
    "fawac.data.mapping.steps": {"steps_of": "fawac.data.mapping.step_builder:steps_of"},
    "fawac.data.mapping.streams": {"absent": "empty_rows"},
    "fawac.data.mapping.values": {"Values": "ValueReader"},
    "fawac.data.precision": {"stacked": "stack_columns"},
    "fawac.data.signals": {"ambiguity": "ambiguity_error", "held": "in_memory_log"},
    "fawac.data.sources": {"explained": "file_errors_as_messages"},
    "fawac.monitor.blackbox": {"BlackBox.ripe": "completed"},
    "fawac.monitor.safety": {
        "Pilot": "SafetyMonitor",
        "SafetyMonitor.blame": "report_bad_signal",
        "SafetyMonitor.recall": "memory_for",
        "SafetyMonitor.reckon": "window_cost",
        "SafetyMonitor.rules": "settings",
        "SafetyMonitor.tally": "totals",
    },
    "fawac.monitor.scores": {
        "cost_ahead": "fawac.monitor.budget:cost_ahead",
        "alert_kinds": "calibrated_kind_count",
        "senses_response": "has_response_model",
    },
    "fawac.monitor.settings": {
        "MonitorSettings.alone": "without_episode",
        "Rules": "MonitorSettings",
        "Ruling": "StepResult",
    },
    "fawac.monitor.totals": {
        "EpisodeTotals.hear": "record",
        "EpisodeTotals.totals": "known_totals",
        "Tally": "EpisodeTotals",
    },
    "fawac.sim.monitored": {"fly": "run_monitored_episode"},
    "fawac_cli.admin": {
        "Remote": "ServerFlags",
        "experiment": "fawac_cli.experiment:app",
        "plan": "fawac_cli.experiment:plan",
        "promote": "fawac_cli.experiment:promote",
        "ramp": "fawac_cli.experiment:ramp",
        "report": "fawac_cli.experiment:report",
        "rollback": "fawac_cli.experiment:rollback",
        "show_report": "fawac_cli.experiment:show_report",
        "start": "fawac_cli.experiment:start",
    },
    "fawac_client.check.episodes": {"Trace": "EpisodeTrace", "drive": "run_episodes"},
    "fawac_client.check.result": {"side_by_side": "results_table"},
    "fawac_client.client": {"Session": "ClientBase"},
    "fawac_client.endpoint": {"Route": "Endpoint"},
    "fawac_client.episode": {
        "EpisodeState.describe": "fill_request",
        "EpisodeState.tally": "totals",
        "Journey": "EpisodeState",
    },
    "fawac_client.fallback": {"LocalPolicy.rules": "settings"},
    "fawac_client.fallback.alert_latch": {"Failsafe": "AlertLatch"},
    "fawac_client.fallback.handler": {
        "FallbackHandler.keep_up": "mirror_server",
        "FallbackHandler.learn": "note_policy",
        "Standby": "FallbackHandler",
    },
    "fawac_client.onboard.bundle_cache": {"BundleCache.stock": "snapshot", "Shelf": "BundleCache"},
    "fawac_client.onboard.executor": {"Driver": "LocalExecutor"},
    "fawac_client.onboard.report_buffer": {
        "EpisodeLog.pilot": "monitor",
        "EpisodeLog.tally": "totals",
        "Logbook": "ReportBuffer",
        "Page": "EpisodeLog",
        "ReportBuffer.pages": "episode_logs",
    },
    "fawac_client.onboard.runtime": {
        "Crew": "OnboardRuntime",
        "OnboardRuntime.clerk": "uploader",
        "OnboardRuntime.settle": "wait_until_sent",
    },
    "fawac_client.onboard.server_stream": {"Line": "ServerStream"},
    "fawac_client.onboard.snapshot": {
        "Held": "CachedPolicy",
        "PolicySnapshot.held": "policies",
        "PolicySnapshot.rules": "settings",
        "Stock": "PolicySnapshot",
    },
    "fawac_client.onboard.uploader": {
        "Clerk": "ReportUploader",
        "ReportUploader.line": "stream",
        "ReportUploader.settle": "wait_until_sent",
    },
    "fawac_client.ros.background_client": {"Courier": "BackgroundClient"},
    "fawac_client.ros.controller": {"Controller.senses": "cache"},
    "fawac_client.ros.signal_map": {
        "Reader": "StepReader",
        "Recipe": "SignalMap",
        "StepReader.look": "start_step",
    },
    "fawac_client.ros.topic_cache": {
        "Field.hear": "record",
        "Senses": "TopicCache",
        "TopicCache.hear": "record",
    },
    "fawac_client.ros.topics": {"Topics.unheard": "unsubscribed"},
    "fawac_client.storage.outcome_queue": {"Unsent": "OutcomeQueue"},
    "fawac_client.storage.spool": {
        "Entry.worth": "priority",
        "Spool.held": "counts",
        "Worth": "Priority",
    },
    "fawac_client.values": {"Sensed": "StepInput"},
    "fawac_serving.acting.admission": {
        "Admission.find": "find_route",
        "Admission.follow": "admit",
        "Seat": "Route",
        "Step": "fawac_serving.acting.decision:Step",
        "check_observation": "fawac_serving.acting.decision:check_observation",
        "check_reports": "check_reward_and_costs",
        "observation_of": "fawac_serving.acting.decision:observation_of",
    },
    "fawac_serving.acting.batcher": {"Batcher.may_skip": "should_bypass"},
    "fawac_serving.acting.catalog": {
        "LoadedPolicy.difference": "incompatibility_with",
        "LoadedPolicy.one": "single_row",
        "LoadedPolicy.rules": "settings",
        "Served": "LoadedPolicy",
    },
    "fawac_serving.acting.duplicates": {
        "DuplicateIds.began": "on_begin",
        "DuplicateIds.heard": "on_call",
        "DuplicateIds.left": "on_leave",
    },
    "fawac_serving.acting.episode": {
        "Episode.began": "started_at",
        "Episode.close_box": "flush_black_boxes",
        "Episode.keep": "attach_black_box",
        "Episode.limit_to": "set_cost_limit",
        "Episode.pilot": "monitor",
        "Episode.routed_by": "routing_inputs",
        "Episode.seen": "last_seen",
        "Episode.take_settings": "apply_robot_settings",
        "Episode.tape": "buffer",
    },
    "fawac_serving.acting.fleet": {
        "Fleet.cut": "end_window",
        "Fleet.go_on": "begin_window",
        "Fleet.heard": "mark_seen",
        "Fleet.unheard_for": "idle_episodes",
    },
    "fawac_serving.acting.handovers": {"Handovers.gone": "moved_episodes"},
    "fawac_serving.acting.on_robot.briefing": {
        "Briefer": "BriefingBuilder",
        "BriefingBuilder.pieces": "bundle_chunks",
    },
    "fawac_serving.acting.on_robot.connections": {
        "Connections.take_episode": "record_episode",
        "Connections.take_status": "record_status",
    },
    "fawac_serving.acting.on_robot.early_alerts": {
        "EarlyAlerts.reached": "pop_up_to",
        "Raised": "OpenAlert",
    },
    "fawac_serving.acting.on_robot.reports": {
        "Reports.take": "ingest",
        "Reports.take_urgent": "ingest_urgent",
    },
    "fawac_serving.experiments.counting": {
        "Count": "CountResult",
        "CountResult.is_whole": "is_complete",
    },
    "fawac_serving.experiments.current": {
        "Arm": "ArmPolicy",
        "ArmPolicy.difference": "incompatibility_with",
    },
    "fawac_serving.experiments.design": {"completed": "with_missing_bounds"},
    "fawac_serving.experiments.manager": {
        "Arm": "fawac_serving.experiments.current:ArmPolicy",
        "Manager": "ExperimentManager",
    },
    "fawac_serving.experiments.statistics.analysis": {
        "analyse": "analysis_from_rows",
        "arm_in": "analyse_arm",
    },
    "fawac_serving.experiments.statistics.evidence": {
        "DifferenceEvidence.clipped_off": "clipping_bias",
        "DifferenceEvidence.unseen": "outlier_margins",
        "Evidence.assigned": "assignment_counts",
        "Evidence.awaited": "pending_units",
        "Evidence.costs": "cost_bets",
        "Evidence.gap": "difference",
        "Evidence.span": "reward_span",
        "Evidence.top": "max_cost",
        "Gap": "DifferenceEvidence",
        "evidence_in": "evidence_from_rows",
    },
    "fawac_serving.experiments.statistics.histogram": {
        "points": "values_and_counts",
        "put": "add_value",
    },
    "fawac_serving.experiments.statistics.sequences": {
        "Assigned": "AssignmentKey",
        "Bets.reach": "max_loss",
        "Bets.show_over": "shows_mean_over",
        "Bets.times_needed": "sample_factor_needed",
    },
    "fawac_serving.experiments.statistics.verdict": {
        "Look": "InterimAnalysis",
        "report_on": "report_from_rows",
    },
    "fawac_serving.plan": {"Experiment": "fawac_serving.store.experiment:Experiment"},
    "fawac_serving.service": {"Service.briefer": "briefings"},
    "fawac_serving.store.async_store": {"AsyncStore.note": "enqueue", "Ledger": "AsyncStore"},
    "fawac_serving.store.health": {
        "Health.fail": "record_failure",
        "Health.passed": "record_success",
    },
    "fawac_serving.store.incident": {"Scene": "BlackBoxHeader"},
    "fawac_serving.store.outcome": {"Running": "RunningEpisodes"},
    "fawac_serving.store.recording.episode_buffer": {
        "Allowance": "MemoryBudget",
        "EpisodeBuffer.flaw": "invalid_reason",
        "EpisodeBuffer.report": "complete_step",
        "EpisodeBuffer.spoil": "invalidate",
        "Tape": "EpisodeBuffer",
    },
    "fawac_serving.store.recording.recorder": {
        "Recorder.keep": "enqueue",
        "Recorder.new_tape": "new_buffer",
    },
    "fawac_serving.store.sql.aggregator": {"Census": "OutcomeAggregator"},
    "fawac_serving.store.sql.database": {"limit": "set_timeouts"},
    "fawac_serving.store.sql.incident_store": {
        "Archive": "IncidentStore",
        "IncidentStore.vouch": "heartbeat",
    },
    "fawac_serving.store.sql.locations": {
        "RobotLocations.elsewhere": "arrivals_elsewhere",
        "Whereabouts": "RobotLocations",
    },
    "fawac_serving.store.sql.store": {
        "Store.archive": "incidents",
        "Store.census": "aggregator",
        "Store.note": "save_unfinished",
        "Store.whereabouts": "locations",
    },
    "fawac_serving.watch.incidents": {"Incidents.note": "enqueue", "Incidents.tidy": "heartbeat"},
    "fawac_serving.watch.timeline": {"ending": "format_duration", "moment": "format_time"},
    "fawac_serving.web": {"Web": "fawac_serving.web.listener:Web"},
    "fawac_training.calibrate": {
        "Evidence": "CalibrationData",
        "from_dataset": "fawac_training.monitor.calibration_data:from_dataset",
        "from_simulator": "fawac_training.monitor.calibration_data:from_simulator",
    },
    "fawac_training.config": {"FitConfig": "fawac_training.config.networks:FitConfig"},
    "fawac_training.monitor": {"Monitor": "CostValueLearner"},
    "fawac_training.monitor.novelty": {"Novelty.blame": "attribution"},
    "fawac_training.monitor.offline": {"doubt": "monitor_distrust"},
    "fawac_training.monitor.response": {
        "Predictors": "ResponseNetworks",
        "Response": "ResponseModel",
    },
    "fawac_training.monitor.value": {"Monitor": "CostValueLearner"},
    "fawac_training.search.backtest": {"Trial": "BacktestResult", "run_trial": "run_backtest"},
    "fawac_training.search.behavior.neighbors": {"Lookalikes": "NearestNeighborEstimator"},
    "fawac_training.search.behavior.policy": {"Drivers": "LatentBehaviorPolicy"},
    "fawac_training.search.behavior.replay": {
        "Replay": "BehaviorReplay",
        "wish_behind": "unclipped_mean",
    },
    "fawac_training.search.behavior.returns": {
        "Expectation": "ExpectedOutcome",
        "Outlook": "ExpectedReturns",
        "outlook_of": "expected_returns",
    },
    "fawac_training.search.behavior.values": {"DriverValues": "BehaviorValues"},
    "fawac_training.search.candidates": {"Recipe": "CandidateConfig", "tilt": "sample_weights"},
    "fawac_training.search.context": {"Groundwork": "TrainingContext"},
    "fawac_training.search.estimates": {
        "imagine": "estimate_in_model",
        "stray_shares": "far_shares",
    },
    "fawac_training.search.evaluator": {"Judge": "OffPolicyEvaluator"},
    "fawac_training.search.selection": {"Search": "CandidateSearch"},
    "fawac_training.search.verdict": {"Verdicts": "VerdictRules"},
    "fawac_training.search.world.dynamics": {
        "Consequences": "RewardCostModel",
        "Motion": "DynamicsEnsemble",
    },
    "fawac_training.search.world.model": {"Imagined": "ModelRollouts", "World": "WorldModel"},
    "fawac_training.search.world.residuals": {"Anchors": "ResidualCorrector"},
}


def forward(package: str, homes: Mapping[str, str]) -> None:
    """Add moved modules to the table.

    Args:
        package: The package that holds them.
        homes: Each old module's name within that package, and its new one.
    """
    MOVED_MODULES.update({f"{package}.{old}": f"{package}.{new}" for old, new in homes.items()})


def _warn(old: str, new: str) -> None:
    # The third frame is the program's own, since `warnings` passes over those of importlib.
    warnings.warn(f"{old} is deprecated. Use {new}.", DeprecationWarning, stacklevel=3)


def _old_member(owner: str, old: str, new: str) -> property:
    def read(instance: object) -> Any:
        _warn(f"{owner}.{old}", new)
        return getattr(instance, new)

    def write(instance: object, value: object) -> None:
        _warn(f"{owner}.{old}", new)
        setattr(instance, new, value)

    return property(read, write)


def _add_old_names(module: ModuleType) -> None:
    names = MOVED_NAMES[module.__name__]

    def old_name(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, _, new = names[name].rpartition(":")
        home = home or module.__name__
        _warn(name, f"{home}.{new}")
        return getattr(importlib.import_module(home), new)

    vars(module)["__getattr__"] = old_name
    for old, new in names.items():
        owner, _, member = old.rpartition(".")
        if owner:
            setattr(getattr(module, owner), member, _old_member(owner, member, new))


class _OldPaths:
    """An import hook. It finds and loads the modules that the tables name."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED_MODULES:
            loader: Any = self
            is_package = any(old.startswith(f"{name}.") for old in MOVED_MODULES)
            return ModuleSpec(name, loader, is_package=is_package)
        if name not in MOVED_NAMES:
            return None
        specs = (each.find_spec(name, path, target) for each in sys.meta_path if each is not self)
        spec = next(filter(None, specs), None)
        if spec is not None:
            self._add_names_after_loading(spec.loader)
        return spec

    @staticmethod
    def _add_names_after_loading(loader: Any) -> None:
        load = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            load(module)
            if module.__name__ in MOVED_NAMES:
                _add_old_names(module)

        loader.exec_module = exec_module

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python, which makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        _warn(old, MOVED_MODULES[old])
        # An old package stays empty, so that its old modules are found under it.
        if not hasattr(module, "__path__"):
            sys.modules[old] = importlib.import_module(MOVED_MODULES[old])


sys.meta_path.insert(0, _OldPaths())
