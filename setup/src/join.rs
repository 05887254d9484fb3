//! Makes this host a replica of the host that invited it.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use kreplica_dump::PrivateFile;
use kreplica_kpropd::certs::{CA_CERTIFICATE, HOST_CERTIFICATE, HOST_KEY};
use kreplica_kpropd::joining::Token;
use kreplica_kpropd::{Config, canonical_host_name};
use kreplica_krb5::Context;
use kreplica_store::{Role, file_path};

use crate::admission::Admission;
use crate::files;
use crate::host::{Draft, Host, Options, STORE};
use crate::journal::{Before, Goal, Joined, Journal, Run, Stage};
use crate::plan::{Ending, Plan};
use crate::services::{Service, State, States};
use crate::settings_file::SettingsFile;
use crate::transfer::{self, Dump, Iprop};
use crate::{first_resync, realm, rollback, startup, stock_role};

/// `kreplica join`, with its token.
pub struct Join(pub Token);

impl Join {
    /// Looks at this host's part of the token's realm.
    pub fn survey(&self, mut options: Options) -> Result<Host> {
        let Token { realm, upstream_name, .. } = &self.0;
        match &options.realm {
            Some(given) => ensure!(given == realm, "the token is for {realm}, not for {given}"),
            None => {
                let default = Context::new(None)?.realm().unwrap_or_else(|_| "not set".into());
                ensure!(
                    default == *realm,
                    "the token is for {realm}, but default_realm here is {default}; copy krb5.conf \
                     from {upstream_name}, or add `-r {realm}` if the KDC here is started with that"
                );
            }
        }
        options.realm = Some(realm.clone());
        Host::survey(options)
    }

    /// Makes every check that needs no change, so that a fault here does not use the token up.
    pub fn plan<'a>(&'a self, host: &'a Host) -> Result<Plan<'a>> {
        let token = &self.0;
        host.services.require_daemon(&host.options.settings)?;
        let now = host.services.states()?;
        let joined = Journal::read(host)?.joined;
        if host.is_on_store()? && joined.is_some_and(|joined| joined.token_id == token.id()) {
            return self.plan_again(host, &now);
        }
        let has_own_data = has_own_data(host)?;
        if !host.services.are_controlled() {
            host.require_no_writer()?;
        }
        let tls = host.tls().join(&token.name);
        let settings = self.settings(host, &tls)?;
        let config = host.read_settings(&settings)?;
        let draft = transfer::draft_for_store(host, Iprop::Kept)?;
        let admission = Admission::of(host, token);

        let mut plan = Plan::new(format!(
            "This host joins {} as {}, a replica of {}.",
            host.realm, token.name, token.upstream_name
        ));
        let mut secrets =
            Vec::from([CA_CERTIFICATE, HOST_KEY, HOST_CERTIFICATE].map(|it| tls.join(it)));
        secrets.extend(token.has_stash.then(|| host.stash.clone()));
        let joined = Some(Joined { token_id: token.id(), tls: tls.clone() });
        let goal = Goal { services: wanted(&now), joined };
        rollback::guard(&mut plan, host, Before::of(host, &draft, Vec::new(), &secrets)?, goal);
        let waiting = admission.clone();
        plan.recover_with(move || recover(host, &waiting));
        self.add_admission(&mut plan, admission.clone(), tls);
        plan.write_settings(host, settings);
        plan.stop_services(host, &now);
        let fetch =
            Fetch { host, token, admission: admission.clone(), config, draft, has_own_data };
        plan.step(fetch.words()?, move || fetch.run());
        add_startup(&mut plan, host, &now.clone().stopped(), &now);
        plan.end_with(move || self.end(host, &admission));
        Ok(plan)
    }

    /// A host that lacked the stash file may have it by now.
    fn plan_again<'a>(&'a self, host: &'a Host, now: &States) -> Result<Plan<'a>> {
        let mut plan = Plan::new("This host has joined with that token already.");
        let is_replica = host.store()?.map(|store| store.state()).transpose()?;
        if is_replica.is_some_and(|state| state.role.is_read_only() && state.membership.is_none()) {
            add_startup(&mut plan, host, now, now);
        }
        let admission = Admission::of(host, &self.0);
        if admission.folder().exists() {
            let words = format!("remove {}", admission.folder().display());
            plan.step(words, || Admission::discard_all(host));
        }
        plan.end_with(move || self.ending(host, Vec::new()));
        Ok(plan)
    }

    fn settings(&self, host: &Host, tls: &Path) -> Result<SettingsFile> {
        let Token { address, upstream_name, .. } = &self.0;
        let mut settings = host.settings_file()?;
        let old = host.read_settings(&settings)?;
        ensure!(old.cluster.is_none(), "{} is for a cluster", host.options.settings.display());
        settings.set("tls", tls.display());
        settings.set("follow", address);
        let dialled = address.rsplit_once(':').and_then(|(name, _)| canonical_host_name(name).ok());
        if dialled.as_ref() == Some(upstream_name) {
            settings.remove("upstream-name");
        } else {
            settings.set("upstream-name", upstream_name);
        }
        // This host's certificate is now from the inviting host's CA.
        settings.remove("ca");
        if old.listen.is_some_and(|listen| listen.allow == Default::default()) {
            settings.remove("listen");
        }
        Ok(settings)
    }

    fn add_admission<'a>(&'a self, plan: &mut Plan<'a>, admission: Admission, tls: PathBuf) {
        let token = &self.0;
        let what =
            if token.has_stash { "a certificate and the stash file" } else { "a certificate" };
        let words = match admission.is_complete() {
            true => format!("take {what} from {}, where they wait", admission.folder().display()),
            false => format!("make a key, and get {what} from {}", token.address),
        };
        plan.step(words, move || {
            if !admission.is_complete() {
                admission.obtain(token)?;
            }
            admission.install_certificate(&tls)
        });
    }

    fn end(&self, host: &Host, admission: &Admission) -> Result<Ending> {
        let theirs = admission.realm_settings()?;
        let mut advice = host.with_config(|_, config| realm::differences(config, &theirs))?;
        advice.extend(rollback::commit(host)?);
        Admission::discard_all(host)?;
        self.ending(host, advice)
    }

    fn ending(&self, host: &Host, notes: Vec<String>) -> Result<Ending> {
        let Token { name, upstream_name, .. } = &self.0;
        let serve = format!("kreplica serve --config {}", host.options.settings.display());
        let mut advice = vec![format!("this host is a replica of {upstream_name}")];
        advice.extend(notes);
        advice.extend(startup::by_hand(host, &serve));
        let stash_fault = realm::require_stash(host).err();
        advice.push(match &stash_fault {
            None => format!("add `kdc = {name}` to the clients' krb5.conf, or add this host to the realm's DNS records"),
            Some(fault) => format!(
                "the KDC cannot start yet: {fault:#}\nbring the stash file, which {upstream_name}'s \
                 kdc.conf names as key_stash_file, and then start the KDC:\n  \
                 scp -p root@{upstream_name}:{stash} {stash}\n  systemctl start {}",
                host.services.name(Service::Kdc),
                stash = host.stash.display(),
            ),
        });
        let is_kdc_waiting = stash_fault.is_some() && host.services.are_controlled();
        Ok(Ending { advice, is_kdc_waiting })
    }
}

/// The step that gives the KDC the realm's data.
struct Fetch<'a> {
    host: &'a Host,
    token: &'a Token,
    admission: Admission,
    config: Config,
    draft: Draft,
    has_own_data: bool,
}

impl Fetch<'_> {
    fn words(&self) -> Result<String> {
        let Self { host, token, .. } = self;
        let mut words = String::new();
        if self.has_own_data {
            words += &format!("save this host's database in {}, ", saved_dump(host).display());
        }
        words += &format!("fetch the database from {}", token.upstream_name);
        if !host.is_on_store()? {
            words += &format!(", and edit {}\n+ db_library = {STORE}", host.kdc_conf.display());
        }
        Ok(words)
    }

    fn run(self) -> Result<()> {
        let Self { host, .. } = self;
        host.require_no_writer()?;
        let own = self.has_own_data.then(|| Dump::by_mit(host, None)).transpose()?;
        if let Some(dump) = &own {
            save(dump, &saved_dump(host))?;
        }
        let store = match host.is_on_store()? {
            true => kreplica_store::Store::open_or_create(&host.database)?,
            false => {
                let store = transfer::new_store(host)?;
                // The resync replaces these records, and keeps this KDC's failure counts.
                own.map(|dump| dump.load_into(&store)).transpose()?;
                store
            }
        };
        first_resync::run(&store, &self.config)?;
        if self.token.has_stash {
            let is_new = !host.stash.exists();
            self.admission.install_stash(&host.stash)?;
            if is_new {
                transfer::give_to_kdc(host, std::slice::from_ref(&host.stash))?;
            }
        }
        transfer::switch_to_store(host, &self.draft, &store)
    }
}

/// Whether the host has a database that no upstream's copy is known to cover.
fn has_own_data(host: &Host) -> Result<bool> {
    let library = host.library()?;
    if library != STORE {
        let has_database = host.has_database_of(&library)?;
        let is_admin_server = host.with_config(|_, config| stock_role::is_admin_server(config))?;
        let runs_kadmind = host.services.states()?.of(Service::Kadmind).is_running;
        ensure!(
            !(has_database && runs_kadmind && is_admin_server == Some(true)),
            "this host is the admin_server in its krb5.conf and runs kadmind, so it is a primary; \
             if it is to be one no more, stop kadmind first"
        );
        return Ok(has_database);
    }
    let Some(store) = host.store()? else { return Ok(false) };
    let state = store.state()?;
    state.require_no_cluster()?;
    // A replica of a stock primary is standalone until its first push.
    let awaits_push = Journal::read(host)?.original.is_some();
    ensure!(
        state.role.is_read_only() || (state.role == Role::Standalone && awaits_push),
        "this host is a primary; if the inviting host has taken its place, run `kreplica demote` first"
    );
    Ok(state.role == Role::Standalone)
}

fn wanted(before: &States) -> States {
    (before.clone())
        .with(Service::Daemon, State::ON)
        .with(Service::Kdc, State::ON)
        .with(Service::Kpropd, State::OFF)
        .with(Service::Kadmind, State::OFF)
        .with(Service::MitKpropd, State::OFF)
}

fn add_startup<'a>(plan: &mut Plan<'a>, host: &'a Host, now: &States, before: &States) {
    let wanted = wanted(before);
    let words = host.services.describe(now, &wanted);
    if !words.is_empty() {
        plan.step(format!("{words}; wait until the KDC answers"), move || {
            startup::start(host, &startup::as_far_as_possible(host, wanted))
        });
    }
}

/// A store that the KDC was using already cannot be given its old data back.
fn recover(host: &Host, admission: &Admission) -> Result<String> {
    if let Some(Run::SetUp { before, stage: Stage::Switched(_), .. }) = Journal::read(host)?.run
        && before.library == STORE
    {
        return Ok("the store has the new upstream's data; mend that, and run this again".into());
    }
    rollback::put_back(host)?;
    let mut state = rollback::PUT_BACK.to_owned();
    if admission.is_complete() {
        state += &format!(
            "\nwhat the token brought waits in {} for the next try; `kreplica init --undo` removes it",
            admission.folder().display()
        );
    }
    Ok(state)
}

/// The first name that an earlier join has not taken.
fn saved_dump(host: &Host) -> PathBuf {
    let name = |ending: String| file_path(&host.database, &format!(".before-join{ending}.dump"));
    let mut path = name(String::new());
    for number in 2.. {
        if !path.exists() {
            break;
        }
        path = name(format!("-{number}"));
    }
    path
}

fn save(dump: &Dump, path: &Path) -> Result<()> {
    files::remove_unfinished(path);
    let mut source = dump.reopen()?;
    let mut attempt = || {
        let mut file = PrivateFile::create(path)?;
        io::copy(&mut source, &mut file)?;
        file.commit()
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}
