//! All that can happen, and what must stay true.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use restripe_replication::*;
use stateright::{Model, Property};

use crate::world::*;

const PROMISES: [&str; 6] = [
    "an acknowledged change is on the nodes until it is given up",
    "it can be recovered with any one node lost",
    "a catalog that acknowledges holds all that was acknowledged",
    "a recovery that says it is complete is",
    "a history holds the changes of those that it covers",
    "a rescue keeps all that it replaces",
];

/// How often each thing may still happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Budget {
    pub writes: u8,
    /// Of a coordinator, which crashes if it is running.
    pub starts: u8,
    /// Changes of holders.
    pub generations: u8,
    pub commands: u8,
    /// Of the folder, which serves as a backup too.
    pub copies: u8,
    /// Of those starts, the ones on an empty folder or on that copy.
    pub disks: u8,
    pub rot: u8,
    /// One or two nodes stop answering, or all come back.
    pub outages: u8,
    /// The nodes are taken from a coordinator that is serving, because it is paused or cut off when they ask.
    pub takeovers: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    AcknowledgesFirstCopy,
    KeepsItsEpoch,
    DropsByCounter,
    ReplacesUnsaved,
}

pub struct Cluster {
    pub budget: Budget,
    pub bug: Option<Bug>,
    /// What has happened in some state or other, which shows that the promises were put to the test.
    pub reached: Mutex<BTreeSet<&'static str>>,
}

/// What a coordinator starts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folder {
    Own,
    Empty,
    Copy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Recover { epoch: Option<u64>, force: bool },
    Restore { force: bool },
    GiveUp,
}

/// The first field of most is a machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Start(usize, Folder),
    /// Asks the nodes, and takes the step that its trust then calls for.
    Probe(usize),
    Write(usize),
    /// Begins a generation on these holders.
    Begin(usize, [usize; HOLDERS]),
    Send(usize, bool),
    /// What is being sent reaches one more holder.
    Deliver(usize),
    /// An operator types a command.
    Type(usize, Command),
    CopyFolder(usize),
    Rot(usize, FileName),
    Outage(&'static [usize]),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    nodes: [Node; NODES],
    /// Shared between states, since copying them would take most of the time.
    machines: [Arc<Machine>; 2],
    down: &'static [usize],
    folder_copy: Option<Arc<Catalog>>,
    left: Budget,
    /// Stands for the date and the random digits that make epochs differ.
    epochs: u64,
    /// The rest is known to the checker alone.
    recoverable: Arc<Recoverable>,
    written: u8,
    acknowledged: Changes,
    /// Some file has rotted, or two nodes have been down: as much as, or more than, the copies are made to bear.
    has_rot: bool,
    was_split: bool,
    broken: Option<&'static str>,
    reached: Option<&'static str>,
}

fn spend(left: &mut u8) -> Option<()> {
    *left = left.checked_sub(1)?;
    Some(())
}

impl State {
    fn up(&self) -> Vec<usize> {
        (0..NODES).filter(|node| !self.down.contains(node)).collect()
    }

    fn parts(&mut self, machine: usize) -> Option<(&mut Catalog, &mut Run)> {
        let Machine { catalog, run } = Arc::make_mut(&mut self.machines[machine]);
        catalog.as_mut().zip(run.as_mut())
    }

    /// The coordinator reads its record, and compares it with the nodes.
    fn witness(&mut self, machine: usize) -> Option<()> {
        let answers = Vec::from_iter(self.up().into_iter().map(|node| (node, self.nodes[node].holder.clone())));
        let (catalog, run) = self.parts(machine)?;
        run.trust.observe(catalog.history(), false);
        run.trust.is_witnessed = true;
        for (node, holder) in answers {
            run.trust.witness(holder.epoch(), holder.told, holder.files.values().map(File::position));
            run.heard.insert(node);
        }
        Some(())
    }

    /// None if the nodes report the other machine as their coordinator.
    fn pass_the_rival(&mut self, machine: usize) -> Option<()> {
        let is_heard = |run: &Run| run.trust.standing().allows(Access::Record);
        if self.machines[1 - machine].run.as_ref().is_some_and(is_heard) {
            spend(&mut self.left.takeovers)
        } else {
            Some(())
        }
    }

    fn fence(&mut self) -> u64 {
        self.epochs += 1;
        self.up().into_iter().for_each(|node| self.nodes[node].holder.raise_fence(self.epochs));
        self.epochs
    }

    fn probe(&mut self, machine: usize, bug: Option<Bug>) -> Option<()> {
        self.witness(machine)?;
        let is_split = self.down.len() >= HOLDERS;
        let (catalog, run) = self.parts(machine)?;
        match (run.trust.step(), run.claim.take()) {
            (Step::Close, _) => {
                catalog.rewrite(catalog.history().closed());
                (run.trust.has_begun, run.sending) = (true, None);
            }
            (Step::Claim, Some(epoch)) if run.trust.may_open(epoch) => {
                catalog.rewrite(run.trust.history().clone().opened(epoch));
                (run.is_excused, run.heard) = (run.is_excused || is_split, Default::default());
            }
            (Step::Claim, _) => {
                self.pass_the_rival(machine)?;
                let epoch = self.fence();
                let run = self.parts(machine)?.1;
                (run.claim, run.is_excused) = (Some(epoch), run.is_excused || is_split);
            }
            _ if run.trust.history().lacks != catalog.history.lacks => catalog.rewrite(run.trust.history().clone()),
            _ if run.trust.standing() == Standing::Serving => self.drop_needless(machine, bug)?,
            _ => {}
        }
        let (catalog, run) = self.parts(machine)?;
        run.trust.observe(catalog.history(), false);
        Some(())
    }

    fn drop_needless(&mut self, machine: usize, bug: Option<Bug>) -> Option<()> {
        let Run { trust, writer, heard, has_log, .. } = self.machines[machine].run.clone()?;
        let (history, has_heard_enough) = (trust.history(), NODES - heard.len() < HOLDERS);
        let is_intact = self.up().into_iter().all(|node| writer.is_intact(node, &self.nodes[node].files()));
        for node in self.up() {
            let Node { holder, frames } = &mut self.nodes[node];
            if let Some(revision) = writer.copied().filter(|_| has_log && writer.name(false).epoch == history.epoch()) {
                holder.hear(Position { epoch: history.epoch(), revision });
            }
            for file in Vec::from_iter(holder.files.values().copied()) {
                let is_needless = match bug {
                    Some(Bug::DropsByCounter) => writer.base().is_some_and(|base| file.name.began() < base),
                    _ => is_intact && writer.is_needless(history, file, has_heard_enough),
                };
                if is_needless && holder.may_drop(history.epoch(), file) {
                    holder.files.remove(&file.name);
                    Arc::make_mut(frames).remove(&file.name);
                    self.reached = Some("a file is dropped");
                }
            }
        }
        Some(())
    }

    fn serving(&mut self, machine: usize) -> Option<(&mut Catalog, &mut Run)> {
        self.parts(machine).filter(|(_, run)| run.trust.standing() == Standing::Serving)
    }

    fn begin(&mut self, machine: usize, holders: [usize; HOLDERS]) -> Option<()> {
        let is_first =
            self.serving(machine).map(|(catalog, run)| run.writer.name(false).epoch != catalog.history.epoch())?;
        // The first of an epoch goes to the first nodes that are up, as holders stay where they are.
        match is_first {
            true => (self.up()[..HOLDERS] == holders).then_some(())?,
            false => spend(&mut self.left.generations)?,
        }
        let seen = Vec::from_iter(self.up().into_iter().flat_map(|node| self.nodes[node].files()));
        let (catalog, run) = self.serving(machine)?;
        catalog.revision += 1;
        let seen = seen.into_iter().filter(|file| file.name.epoch >= catalog.history.origin);
        run.writer.begin(catalog.history().head(), &holders, seen);
        (run.sending, run.has_log) = (None, false);
        Some(())
    }

    fn send(&mut self, machine: usize, is_snapshot: bool, bug: Option<Bug>) -> Option<()> {
        let (catalog, run) = self.serving(machine).filter(|(_, run)| run.sending.is_none())?;
        let (name, history) = (run.writer.name(is_snapshot), catalog.history());
        let after = match is_snapshot {
            true => (run.writer.base() != Some(name.began())).then_some(0)?,
            false => run
                .writer
                .copied()
                .filter(|&copied| run.writer.may_log() && (!run.has_log || copied < catalog.revision))?,
        };
        (name.epoch == history.epoch()).then_some(())?;
        let frame = Frame { after, history, changes: catalog.since(after), is_periodic: false };
        run.sending = Some((name, frame, run.writer.holders(), is_snapshot || !run.has_log));
        self.deliver(machine, bug)
    }

    fn deliver(&mut self, machine: usize, bug: Option<Bug>) -> Option<()> {
        let (name, frame, mut waiting, is_first) = self.serving(machine)?.1.sending.take()?;
        let (node, revision) = (waiting.remove(0), frame.history.head().revision);
        (!self.down.contains(&node) && self.nodes[node].append(name, frame.clone(), is_first)).then_some(())?;
        let (catalog, run) = self.serving(machine)?;
        run.writer.note(node, name, revision);
        let is_done = waiting.is_empty();
        run.sending = (!is_done).then_some((name, frame, waiting, is_first));
        (run.has_log, catalog.mark) = (run.has_log || (is_done && !name.is_snapshot), run.writer.copied());
        let copied = run.writer.copied().filter(|_| run.has_log).unwrap_or(0);
        let safe =
            catalog.all() & !catalog.since(if bug == Some(Bug::AcknowledgesFirstCopy) { revision } else { copied });
        let (held, is_excused) = (catalog.all(), run.is_excused);
        let own = self.unanswered(machine, safe);
        if own != 0 && self.acknowledged & !held != 0 {
            self.reached = Some("histories fork");
            self.broken = self.broken.or((!is_excused && !self.was_split).then_some(PROMISES[2]));
        }
        self.acknowledged |= own;
        Some(())
    }

    /// Those of `safe` whose callers are waiting on this machine. Each machine's writes have bits of their own.
    fn unanswered(&self, machine: usize, safe: Changes) -> Changes {
        safe & self.written & !self.acknowledged & (0x0f << (4 * machine))
    }

    fn run(&mut self, machine: usize, command: Command, bug: Option<Bug>) -> Option<()> {
        self.witness(machine);
        let live = self
            .parts(machine)
            .map(|(catalog, run)| Catalog { history: run.trust.history().clone(), ..catalog.clone() });
        let (nodes, up) = (self.nodes.clone(), self.up());
        let (found, contents) = survey(&nodes, &up);
        let (candidates, mut kept) = (found.candidates(), Vec::from_iter(found.positions()));
        let (history, changes, is_complete) = match command {
            Command::GiveUp => return self.give_up(machine, live?),
            Command::Restore { force } => {
                let backup = self.folder_copy.as_ref().filter(|_| force || live.is_none())?;
                (backup.history(), backup.all(), false)
            }
            Command::Recover { epoch, force } => {
                // A catalog that is served is only mended.
                live.as_ref().is_none_or(|live| live.history.is_behind() || epoch.is_some()).then_some(())?;
                let own = live.as_ref().map(|live| &live.history).filter(|_| bug != Some(Bug::ReplacesUnsaved));
                let chosen = match choose(&candidates, own, epoch, force) {
                    Ok(index) => &candidates[index],
                    Err(refusal) => {
                        let is_choice = matches!(refusal, Refusal::Choice | Refusal::WouldLose(_));
                        self.reached =
                            Some(if is_choice { "a recovery offers a choice" } else { "a recovery is in doubt" });
                        return None;
                    }
                };
                (chosen.history.clone(), replay(chosen, &contents), chosen.is_complete)
            }
        };
        self.pass_the_rival(machine)?;
        let mut is_saved = false;
        if let Some(live) = live.as_ref().filter(|_| bug != Some(Bug::ReplacesUnsaved))
            && !candidates.iter().any(|candidate| candidate.history.covers(live.history.head()))
        {
            let name = FileName { epoch: self.fence(), generation: live.revision, is_snapshot: true };
            let history = live.history.clone().rescued(name.epoch, []).at(live.revision);
            let frame = Frame { after: 0, history, changes: live.all(), is_periodic: true };
            up[..HOLDERS].iter().for_each(|&node| assert!(self.nodes[node].append(name, frame.clone(), true)));
            kept.push(name.began());
            is_saved = true;
        }
        if is_complete && !is_saved {
            self.reached = Some("a recovery is complete");
            self.broken = self.broken.or((self.acknowledged & !changes != 0 && !self.was_split).then_some(PROMISES[3]));
        }
        let on_nodes = Recoverable::from(&self.nodes).candidates.iter().fold(0, |all, (changes, _)| all | changes);
        self.broken =
            self.broken.or(live.is_some_and(|live| live.all() & !(changes | on_nodes) != 0).then_some(PROMISES[5]));
        let history = history.rescued(self.fence(), kept);
        self.reached = self.reached.or((!history.lacks.is_empty()).then_some("a copy is set aside"));
        self.install(
            machine,
            Catalog { history, revision: 2, changes: [(1, changes)].into(), mark: None },
            !is_complete,
        );
        Some(())
    }

    fn give_up(&mut self, machine: usize, mut live: Catalog) -> Option<()> {
        let (was_behind, epochs) = (live.history.is_behind(), Vec::from_iter(live.history.lacks.keys().copied()));
        epochs.first()?;
        epochs.iter().for_each(|&epoch| live.history.give_up(epoch));
        self.acknowledged &= live.all();
        // A caller that is still waiting on a change that has been given up is not answered.
        self.written &= live.all();
        if was_behind {
            self.pass_the_rival(machine)?;
            let history = live.history.clone().rescued(self.fence(), []);
            self.install(machine, Catalog { history, revision: live.revision + 1, mark: None, ..live }, true);
        } else {
            let (catalog, run) = self.parts(machine)?;
            catalog.rewrite(live.history);
            run.trust.observe(catalog.history(), false);
        }
        Some(())
    }

    fn install(&mut self, machine: usize, catalog: Catalog, is_excused: bool) {
        let mut run = Run { is_excused, ..Run::default() };
        (run.trust.has_begun, run.trust.is_witnessed) = (true, true);
        run.trust.observe(catalog.history(), false);
        self.stop(machine);
        self.machines[machine] = Arc::new(Machine { catalog: Some(catalog), run: Some(run) });
    }

    /// Its callers get no answer.
    fn stop(&mut self, machine: usize) {
        Arc::make_mut(&mut self.machines[machine]).run = None;
        self.written &= !(0x0f << (4 * machine));
    }

    fn take(&mut self, action: Action, bug: Option<Bug>) -> Option<()> {
        match action {
            Action::Start(machine, folder) => {
                spend(&mut self.left.starts)?;
                self.stop(machine);
                let catalog = &mut Arc::make_mut(&mut self.machines[machine]).catalog;
                match folder {
                    Folder::Own => _ = catalog.as_ref()?,
                    Folder::Empty => _ = spend(&mut self.left.disks).and(catalog.take())?,
                    Folder::Copy => {
                        *catalog = Some(spend(&mut self.left.disks).and(self.folder_copy.as_deref().cloned())?)
                    }
                }
                let catalog = self.machines[machine].catalog.as_ref();
                let mut run = Run { writer: Writer::new(catalog.and_then(|catalog| catalog.mark)), ..Run::default() };
                run.is_excused = catalog.is_some_and(|catalog| !catalog.history.lacks.is_empty());
                if bug == Some(Bug::KeepsItsEpoch) {
                    (run.trust.has_begun, run.trust.is_witnessed) = (true, true);
                    run.trust.observe(catalog?.history(), false);
                }
                Arc::make_mut(&mut self.machines[machine]).run = catalog.and(Some(run));
            }
            Action::Probe(machine) => self.probe(machine, bug)?,
            Action::Write(machine) => {
                spend(&mut self.left.writes)?;
                let change = 2 << self.left.writes << (4 * machine);
                let (catalog, _) = self.serving(machine)?;
                catalog.revision += 1;
                catalog.changes.insert(catalog.revision, change);
                self.written |= change;
            }
            Action::Begin(machine, holders) => self.begin(machine, holders)?,
            Action::Send(machine, is_snapshot) => self.send(machine, is_snapshot, bug)?,
            Action::Deliver(machine) => self.deliver(machine, bug)?,
            Action::Type(machine, command) => {
                spend(&mut self.left.commands).and_then(|()| self.run(machine, command, bug))?
            }
            Action::CopyFolder(machine) => {
                spend(&mut self.left.copies)?;
                self.folder_copy = Some(Arc::new(self.machines[machine].catalog.clone()?));
            }
            Action::Rot(node, name) => {
                spend(&mut self.left.rot)?;
                self.nodes[node].holder.files.get_mut(&name)?.is_damaged = true;
                Arc::make_mut(&mut self.nodes[node].frames).get_mut(&name)?.pop();
                self.has_rot = true;
            }
            Action::Outage(down) => {
                spend(&mut self.left.outages).filter(|()| down != self.down)?;
                self.down = down;
            }
        }
        // States that differ only in a copy that can never be used are the same.
        self.folder_copy.take_if(|_| self.left.commands == 0 && self.left.disks.min(self.left.starts) == 0);
        self.was_split |= self.down.len() >= HOLDERS
            && self.machines.iter().any(|own| own.run.as_ref().is_some_and(|run| run.is_excused));
        Some(())
    }

    fn are_histories_true(&self) -> bool {
        let live = self.machines.iter().filter_map(|machine| machine.catalog.as_ref());
        let live = Vec::from_iter(live.map(|catalog| (catalog.all(), catalog.history())));
        let states = Vec::from_iter(self.recoverable.candidates.iter().chain(&live));
        states.iter().all(|(changes, history)| {
            states
                .iter()
                .all(|(others, other)| !history.covers(other.head()) || others & self.acknowledged & !changes == 0)
        })
    }
}

impl Model for Cluster {
    type State = State;
    type Action = Action;

    /// The first coordinator serves, and has had one change acknowledged. The second is a spare, with no catalog.
    fn init_states(&self) -> Vec<State> {
        let mut state = State {
            nodes: Default::default(),
            machines: Default::default(),
            down: &[],
            folder_copy: None,
            left: self.budget,
            epochs: 1,
            recoverable: Arc::default(),
            written: 0,
            acknowledged: 0,
            has_rot: false,
            was_split: false,
            broken: None,
            reached: None,
        };
        let history = History::default().opened(1);
        state.install(0, Catalog { history, revision: 1, changes: [(1, 1)].into(), mark: None }, false);
        state.written = 1;
        use Action::*;
        for action in [Begin(0, [0, 1]), Send(0, true), Deliver(0), Send(0, false), Deliver(0), Probe(0)] {
            state.take(action, None).unwrap();
        }
        assert_eq!(state.acknowledged, 1);
        vec![State { recoverable: Arc::new(Recoverable::from(&state.nodes)), ..state }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        use Action::*;
        // `take` turns down what cannot happen. Leaving most of that out here only saves time.
        let left = state.left;
        for (own, run) in state.machines.iter().map(|machine| &machine.run).enumerate() {
            match run {
                Some(Run { sending: Some(_), .. }) => actions.push(Deliver(own)),
                Some(_) => actions.extend([Send(own, true), Send(own, false)]),
                None => {}
            }
            if run.as_ref().is_some_and(|run| run.trust.standing() == Standing::Serving) {
                actions.extend([[0, 1], [1, 2], [2, 3]].map(|holders| Begin(own, holders)));
                actions.extend((left.writes > 0).then_some(Write(own)));
            }
            actions.extend(run.is_some().then_some(Probe(own)));
            actions.extend((left.copies > 0).then_some(CopyFolder(own)));
            if left.starts > 0 {
                actions.extend([Folder::Own, Folder::Empty, Folder::Copy].map(|folder| Start(own, folder)));
            }
            if left.commands > 0 {
                for force in [false, true] {
                    let epochs = (1..=state.epochs).map(Some).chain([None]);
                    actions.extend(epochs.map(|epoch| Type(own, Command::Recover { epoch, force })));
                    actions.push(Type(own, Command::Restore { force }));
                }
                actions.push(Type(own, Command::GiveUp));
            }
        }
        for (index, node) in state.nodes.iter().enumerate().filter(|_| left.rot > 0) {
            actions.extend(node.frames.keys().map(|&name| Rot(index, name)));
        }
        actions.extend([&[][..], &[0], &[0, 1], &[2, 3]].map(Outage).into_iter().filter(|_| left.outages > 0));
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        let is_possible = next.take(action, self.bug).is_some();
        let is_behind = |run: &Run| run.trust.standing() == Standing::Behind;
        let behind =
            next.machines.iter().flat_map(|machine| &machine.run).any(is_behind).then_some("a catalog is behind");
        self.reached.lock().unwrap().extend(next.reached.take().into_iter().chain(behind));
        if is_possible && next.nodes.iter().zip(&state.nodes).any(|(new, old)| !Arc::ptr_eq(&new.frames, &old.frames)) {
            next.recoverable = Arc::new(Recoverable::from(&next.nodes));
        }
        is_possible.then_some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(PROMISES[0], |_, state: &State| {
                state.recoverable.candidates.iter().fold(state.acknowledged, |left, (changes, _)| left & !changes) == 0
            }),
            Property::always(PROMISES[1], |_, state: &State| {
                state.has_rot || state.acknowledged & !state.recoverable.after_any_loss == 0
            }),
            Property::always(PROMISES[2], |_, state: &State| state.broken != Some(PROMISES[2])),
            Property::always(PROMISES[3], |_, state: &State| state.broken != Some(PROMISES[3])),
            Property::always(PROMISES[4], |_, state: &State| state.are_histories_true()),
            Property::always(PROMISES[5], |_, state: &State| state.broken != Some(PROMISES[5])),
        ]
    }
}
