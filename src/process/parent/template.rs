//! What every worker of a step is started from.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;

use crate::engine::StepContext;
use crate::process::child::marker;
use crate::process::sys::{Command, Executable};
use crate::process::transport::{Hello, Settings};
use crate::process::value::Value;
use crate::{Error, Result};

/// It is taken as the step starts, so that a replacement starts as the first workers did.
pub(super) struct Template {
    pub(super) context: StepContext,
    pub(super) hello: Hello,
    pub(super) settings: Settings,
    pub(super) value: Value,
    pub(super) executable: Executable,
    environment: Vec<(OsString, OsString)>,
    folder: Option<PathBuf>,
}

impl Template {
    pub(super) fn new(
        context: &StepContext,
        hello: Hello,
        value: Value,
        max_memory: Option<usize>,
    ) -> Result<Self> {
        let executable =
            Executable::find().map_err(|cause| Error::refused("find the program's file", cause))?;
        Ok(Self {
            context: context.clone(),
            hello,
            settings: Settings { max_memory, max_level: LevelFilter::current().to_string() },
            value,
            executable,
            environment: std::env::vars_os().collect(),
            folder: std::env::current_dir().ok(),
        })
    }

    pub(super) fn command(&self) -> io::Result<Command> {
        self.executable.check()?;
        let (mut command, (name, value)) = (self.executable.command(), marker());
        for (name, value) in &self.environment {
            command.env(name, value);
        }
        command.env(name, value);
        // A folder that the program is still in need not be one that it could enter, and one that
        // has been removed or renamed cannot be.
        let has_left =
            |folder: &&PathBuf| !std::env::current_dir().is_ok_and(|now| now == **folder);
        if let Some(folder) = self.folder.as_ref().filter(has_left).filter(|folder| folder.is_dir())
        {
            command.current_dir(folder);
        }
        Ok(command)
    }
}
