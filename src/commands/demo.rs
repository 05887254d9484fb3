use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kreplica_dump::{Counters, Format, Patterns, Policy, Principal, Reader, Record, Timestamp};
use kreplica_iprop::{Kind, Name, Replicated};
use kreplica_kpropd::certs::Authority;
use kreplica_kpropd::{Allow, Config, Daemon, Listen, NativeUpstream, Upstream, master_key_name};
use kreplica_store::{Author, Extent, Guard, LoadOptions, Order, Overwrite, Store};
use kreplica_undo::Plan;

use crate::files;
use crate::report::say;

const SAMPLE: &[u8] = include_bytes!("../../fixtures/mit-1.20/v7.dump");
const HOSTS: [&str; 3] = ["primary", "replica1", "replica2"];
const PATIENCE: Duration = Duration::from_secs(600);

/// Run a primary and two replicas on loopback, and show them keeping in step
///
/// The demo needs no Kerberos software. It works in a temporary folder, which it removes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Run the demo on the built-in sample realm
  kreplica demo
  # Run it on a dump of your own realm
  kreplica demo realm.dump")]
pub struct Demo {
    /// The dump to run the demo on, which is only read [default: a built-in sample]
    dump: Option<PathBuf>,
}

impl Demo {
    pub fn run(self) -> Result<()> {
        let reader = match &self.dump {
            Some(path) => files::read_dump(path)?,
            None => Reader::new(SAMPLE, "the built-in sample")?,
        };
        let folder = tempfile::Builder::new()
            .prefix("kreplica-demo")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .tempdir()?;
        let mut realm = Realm::start(folder.path(), reader)?;
        let mut user = realm.some_user()?;
        realm.change_a_principal(&mut user)?;
        realm.change_a_policy(&user)?;
        realm.delete_and_undelete(&user)?;
        realm.resync_a_replica(&mut user)?;
        realm.compare()?;
        drop(realm);
        folder.close()?;
        Ok(say!("\nEvery check passed, and the temporary folder is removed.")?)
    }
}

struct Host {
    name: &'static str,
    store: Store,
    config: Config,
    daemon: Option<Daemon>,
}

impl Host {
    fn new(folder: &Path, name: &'static str) -> Result<Self> {
        let tls = Some(Authority::open_or_create(&folder.join("tls"))?.issue(name, 1)?);
        let config = Config { database_name: folder.join(name), tls, ..Config::default() };
        Ok(Self {
            name,
            store: Store::open_or_create(&config.database_name)?,
            config,
            daemon: None,
        })
    }

    fn start(&mut self) -> Result<Option<SocketAddr>> {
        Ok(self.daemon.insert(Daemon::start_on(self.store.clone(), self.config.clone())?).address())
    }

    fn counters(&self, user: &Principal) -> Result<Counters> {
        Ok(self.store.snapshot()?.principal(&user.name)?.context("the user is missing")?.counters)
    }
}

struct Realm<'a> {
    folder: &'a Path,
    primary: Host,
    replicas: [Host; 2],
}

impl<'a> Realm<'a> {
    fn start(folder: &'a Path, mut reader: Reader<'_>) -> Result<Self> {
        let [primary, first, second] = HOSTS.map(|name| Host::new(folder, name));
        let mut realm = Self { folder, primary: primary?, replicas: [first?, second?] };

        say!("1. Load {} into a primary.", reader.file())?;
        let mut transaction = realm.primary.store.begin(Author::Local)?;
        transaction.load(
            &mut reader,
            LoadOptions { extent: Extent::Full(Guard::None), overwrite: Overwrite::ALL },
        )?;
        let principals = transaction.count(Kind::Principal)?;
        let policies = transaction.count(Kind::Policy)?;
        transaction.commit()?;
        files::show_warnings(&reader);
        say!("   ok: {principals} principals and {policies} policies")?;

        say!("2. Start it and two empty replicas, on loopback with mutual TLS.")?;
        let allow =
            Allow { names: HOSTS[1..].iter().map(|&name| name.into()).collect(), file: None };
        realm.primary.config.listen = Some(Listen { address: "127.0.0.1:0".into(), allow });
        let address = realm.primary.start()?.context("the primary does not listen")?.to_string();
        for replica in &mut realm.replicas {
            replica.config.upstream = Some(Upstream::Native(vec![NativeUpstream {
                address: address.clone(),
                name: Some(HOSTS[0].into()),
            }]));
            replica.start()?;
        }
        let took = realm.converge([1, 1])?;
        say!("   ok: both took a full resync, within {took:.1?}")?;
        Ok(realm)
    }

    /// One with a policy, if there is one.
    fn some_user(&self) -> Result<Principal> {
        let mut user: Option<Principal> = None;
        self.primary.store.snapshot()?.for_each(Kind::Principal, Order::Ascending, |record| {
            if let Record::Principal(principal) = record
                && user.as_ref().is_none_or(|user| user.policy().is_none())
            {
                user = Some(principal.clone());
            }
            anyhow::Ok(())
        })?;
        user.context("the dump has no principals to show")
    }

    fn change_a_principal(&self, user: &mut Principal) -> Result<()> {
        user.max_life = if user.max_life == 36_000 { 28_800 } else { 36_000 };
        say!(
            "3. On the primary, set the max life of {} to {} hours.",
            user.name,
            user.max_life / 3600
        )?;
        self.put(&Record::Principal(user.clone()))?;
        let took = self.converge([1, 1])?;
        for replica in &self.replicas {
            let arrived = replica.store.snapshot()?.principal(&user.name)?;
            ensure!(
                arrived.is_some_and(|it| it.max_life == user.max_life),
                "{} lacks the change",
                replica.name
            );
        }
        Ok(say!("   ok: both replicas had it within {took:.1?}")?)
    }

    fn change_a_policy(&self, user: &Principal) -> Result<()> {
        let name = user.policy().map_or_else(|| "demo".parse(), Ok)?;
        let mut policy = self.primary.store.snapshot()?.policy(&name)?.unwrap_or(Policy::new(name));
        policy.max_failures = if policy.max_failures == 5 { 6 } else { 5 };
        say!("4. Set max failures to {} in the policy \"{}\".", policy.max_failures, policy.name)?;
        let record = Record::Policy(policy);
        self.put(&record)?;
        let took = self.converge([1, 1])?;
        for replica in &self.replicas {
            let arrived = replica.store.snapshot()?.get(&Name::of(&record))?;
            ensure!(
                arrived.as_ref().map(Replicated::of).transpose()? == Some(Replicated::of(&record)?),
                "{} lacks the change",
                replica.name
            );
        }
        Ok(say!("   ok: both replicas had it within {took:.1?}, with no full resync")?)
    }

    fn delete_and_undelete(&self, user: &Principal) -> Result<()> {
        say!("5. Delete {} by mistake.", user.name)?;
        let name = Name::Principal(user.name.clone());
        let store = &self.primary.store;
        let mut transaction = store.begin(Author::Local)?;
        transaction.delete(&name)?;
        transaction.commit()?;
        self.converge([1, 1])?;
        for replica in &self.replicas {
            ensure!(
                replica.store.snapshot()?.get(&name)?.is_none(),
                "{} still has it",
                replica.name
            );
        }
        say!("   ok: it is gone from both replicas")?;

        say!("6. Bring it back from the history, as `kreplica undelete` does.")?;
        Plan::undelete(&store.timeline()?, &[name].into(), master_key_name)?.apply(store)?;
        let took = self.converge([1, 1])?;
        for replica in &self.replicas {
            let arrived = replica.store.snapshot()?.principal(&user.name)?;
            ensure!(arrived.is_some_and(|it| it.keys == user.keys), "{} lacks it", replica.name);
        }
        Ok(say!("   ok: both replicas had it again, with its keys, within {took:.1?}")?)
    }

    fn resync_a_replica(&mut self, user: &mut Principal) -> Result<()> {
        say!("7. Record two failed logins for {} on replica1 alone, and stop it.", user.name)?;
        let failed =
            Counters { last_failed: Timestamp::now(), fail_auth_count: 2, ..Counters::default() };
        self.replicas[0].store.update_counters(&user.name, |_| failed)?;
        self.replicas[0].daemon = None;

        say!("8. Make a change and trim the primary's log, so that replica1 needs a full resync.")?;
        user.max_life += 3600;
        self.put(&Record::Principal(user.clone()))?;
        self.wait_for(&self.replicas[1])?;
        let mut transaction = self.primary.store.begin(Author::Local)?;
        transaction.set_log_limit(0);
        transaction.commit()?;
        self.replicas[0].start()?;
        self.converge([2, 1])?;
        ensure!(self.replicas[0].counters(user)? == failed, "replica1 lost its failure count");
        ensure!(
            self.replicas[1].counters(user)? == Counters::default(),
            "the failures leaked to replica2"
        );
        Ok(say!("   ok: after the resync, replica1 still counts 2 failures, and replica2 none")?)
    }

    fn compare(&self) -> Result<()> {
        say!("9. Dump the replicated data of all three, and compare.")?;
        let dump = |host: &Host| -> Result<PathBuf> {
            let path = self.folder.join(host.name).with_extension("dump");
            host.store.snapshot()?.write_dump(
                File::create(&path)?,
                Format::Ipropx,
                &Patterns::default(),
                Order::Ascending,
            )?;
            Ok(path)
        };
        let expected = dump(&self.primary)?;
        for replica in &self.replicas {
            let mut copy = Reader::open(dump(replica)?)?;
            let mut compared = 0;
            for record in Reader::open(&expected)? {
                ensure!(copy.next().transpose()? == Some(record?), "{} differs", replica.name);
                compared += 1;
            }
            ensure!(compared > 0, "the primary's dump is empty");
            ensure!(copy.next().is_none(), "{} has more records", replica.name);
        }
        Ok(say!("   ok: they are equal")?)
    }

    fn put(&self, record: &Record) -> Result<()> {
        let mut transaction = self.primary.store.begin(Author::Local)?;
        transaction.put(record, Overwrite::NOTHING)?;
        Ok(transaction.commit().map(drop)?)
    }

    /// Waits for both replicas, and checks how many full resyncs each has taken.
    fn converge(&self, full_resyncs: [u64; 2]) -> Result<Duration> {
        let start = Instant::now();
        for (replica, expected) in self.replicas.iter().zip(full_resyncs) {
            self.wait_for(replica)?;
            let taken = replica.store.state()?.full_resyncs;
            ensure!(
                taken == expected,
                "{} took {taken} full resyncs, not {expected}",
                replica.name
            );
        }
        Ok(start.elapsed())
    }

    fn wait_for(&self, replica: &Host) -> Result<()> {
        let head = self.primary.store.state()?.history.head;
        let start = Instant::now();
        while replica.store.state()?.history.head != head {
            if start.elapsed() > Duration::from_secs(1) {
                let problems = kreplica_kpropd::status::Status::of(&replica.store)?;
                let is_linked = problems.upstream.is_some_and(|upstream| upstream.connected);
                let is_hopeful =
                    start.elapsed() < if is_linked { PATIENCE } else { Duration::from_secs(20) };
                ensure!(
                    is_hopeful,
                    "{} did not catch up: {}",
                    replica.name,
                    problems.problems.join("; ")
                );
                std::thread::sleep(Duration::from_millis(20));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}
