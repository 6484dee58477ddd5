//! The producers, relays and consumers of one run.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ferrybox::BoxError;
use ferrybox_tests::PATIENCE;
use ferrybox_tests::servers::Process;

use crate::words::{Role, Version};
use crate::{Options, name_of};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Earlier,
    Present,
}

#[derive(Clone, Copy)]
pub struct Spec {
    pub role: Role,
    pub build: Build,
    pub version: Version,
}

pub struct Node {
    pub spec: Spec,
    process: Process,
    ready: Arc<OnceLock<()>>,
    frozen_until: Option<Instant>,
}

impl Node {
    pub fn freeze(&mut self, duration: Duration) {
        self.process.signal("STOP");
        self.frozen_until = Some(Instant::now() + duration);
    }

    pub fn thaw(&mut self) {
        if self.frozen_until.take().is_some() {
            self.process.signal("CONT");
        }
    }
}

pub struct Nodes {
    pub running: Vec<Node>,
    /// Those that were told to stop.
    leaving: Vec<Node>,
    options: Options,
    variables: [(&'static str, String); 6],
    present: PathBuf,
}

impl Nodes {
    pub fn new(
        options: &Options,
        variables: [(&'static str, String); 6],
    ) -> Result<Self, BoxError> {
        Ok(Self {
            running: Vec::new(),
            leaving: Vec::new(),
            options: options.clone(),
            variables,
            present: std::env::current_exe()?.with_file_name("chaos-node"),
        })
    }

    fn spawn(&self, spec: Spec) -> Node {
        let earlier = self.options.earlier_node.as_ref().filter(|_| spec.build == Build::Earlier);
        let mut command = Command::new(earlier.unwrap_or(&self.present));
        command.args([name_of(&spec.role), name_of(&spec.version)]);
        command.args(self.options.rate.map(|rate| format!("--rate={rate}")));
        command.args(self.options.window.map(|rows| format!("--window={rows}")));
        command.args(self.options.without.map(|what| format!("--without={}", name_of(&what))));
        command.envs(self.variables.clone()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut process, ready) = (Process::spawn(&mut command), Arc::new(OnceLock::new()));
        if let Some(output) = process.0.stdout.take() {
            let ready = ready.clone();
            std::thread::spawn(move || {
                BufReader::new(output).lines().next().map(|_| ready.set(()))
            });
        }
        Node { spec, process, ready, frozen_until: None }
    }

    pub fn install(&self, build: Build) -> Result<(), BoxError> {
        let mut node = self.spawn(Spec { role: Role::Installer, build, version: Version::First });
        // Waiting would close its input, which ends it.
        let _input = node.process.0.stdin.take();
        if node.process.0.wait()?.success() { Ok(()) } else { Err("it did not install".into()) }
    }

    /// Starts a node, and waits until it is ready.
    pub async fn start(&mut self, spec: Spec) -> Result<(), BoxError> {
        let (node, started) = (self.spawn(spec), Instant::now());
        let ready = node.ready.clone();
        self.running.push(node);
        while ready.get().is_none() {
            if started.elapsed() > PATIENCE {
                return Err(format!("a {} did not start", name_of(&spec.role)).into());
            }
            self.wait(Duration::from_millis(20)).await?;
        }
        Ok(())
    }

    /// One of each role. What is sent before a subscription exists is unrouted, so the consumer
    /// comes first.
    pub async fn start_half(&mut self, build: Build) -> Result<(), BoxError> {
        for role in [Role::Consumer, Role::Relay, Role::Producer] {
            self.start(Spec { role, build, version: Version::First }).await?;
        }
        Ok(())
    }

    pub fn kill(&mut self, index: usize) {
        let spec = self.running.remove(index).spec;
        self.running.insert(index, self.spawn(spec));
    }

    /// A step of a rolling deploy: once the new node is ready, the old one is told to stop.
    pub async fn replace(&mut self, index: usize, spec: Spec) -> Result<(), BoxError> {
        self.start(spec).await?;
        let mut old = self.running.swap_remove(index);
        old.thaw();
        old.process.signal("TERM");
        self.leaving.push(old);
        Ok(())
    }

    pub fn find(&self, is_wanted: impl Fn(Spec) -> bool) -> Option<(usize, Spec)> {
        self.running.iter().map(|node| node.spec).enumerate().find(|(_, spec)| is_wanted(*spec))
    }

    /// Lets time pass, resumes each frozen node when it is due, and fails if a node has ended.
    pub async fn wait(&mut self, duration: Duration) -> Result<(), BoxError> {
        let end = Instant::now() + duration;
        while Instant::now() < end {
            self.leaving.retain_mut(|node| !node.process.has_ended());
            for node in &mut self.running {
                if node.frozen_until.is_some_and(|until| until <= Instant::now()) {
                    node.thaw();
                }
                if let Some(status) = node.process.0.try_wait()? {
                    let role = name_of(&node.spec.role);
                    return Err(format!("a {role} ended by itself, with {status}").into());
                }
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}
