//! Opening a connection to the primary, wherever it is now.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo,
    IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, TlsCertificates,
};
use secrecy::ExposeSecret;
use tokio::sync::Mutex;

use super::answers::{identity, is_refusal};
use super::line::Line;
use super::url::{Node, RedisOptions, Reread, Topology};

#[derive(Clone)]
pub(super) enum Connection {
    Server(MultiplexedConnection, Node),
    Cluster(ClusterConnection),
}

/// A connection to each sentinel.
type Sentinels = Arc<[Mutex<Option<MultiplexedConnection>>]>;

#[derive(Clone)]
pub(super) struct Dialer {
    pub options: Arc<RedisOptions>,
    /// The lease's, kept open since each renewal asks them.
    sentinels: Sentinels,
}

impl Dialer {
    pub fn new(options: RedisOptions) -> Self {
        Self { sentinels: unconnected(&options), options: Arc::new(options) }
    }

    /// The caller sets the deadline, for this and for every call on the connection.
    pub async fn dial(&self, line: Line) -> RedisResult<Connection> {
        let url = &self.options.url;
        let node = match &url.topology {
            Topology::Cluster => return self.cluster(line).await.map(Connection::Cluster),
            Topology::Single => url.nodes.first().cloned(),
            Topology::Sentinel { name } if line == Line::Lease => self.elected(name).await?,
            // Other lines may run on another thread, which a kept connection would then depend on.
            Topology::Sentinel { name } => {
                Self { sentinels: unconnected(&self.options), ..self.clone() }.elected(name).await?
            }
        };
        let node = node.ok_or_else(|| fault("no sentinel answered"))?;
        let mut connection = self.server(&node, self.credentials()).await?;
        // A replica would answer reads, and its answers could be old.
        let role: String =
            match redis::cmd("INFO").arg("replication").query_async(&mut connection).await {
                Err(error) if is_refusal(&error) => String::new(),
                role => role?,
            };
        if role.contains("role:slave") {
            return Err(fault("the server is a read-only replica, not the primary"));
        }
        Ok(Connection::Server(connection, node))
    }

    /// Fails if the sentinels have moved on from the server that `connection` reaches. A deposed
    /// primary that is cut off from them would otherwise grant leases for ever.
    pub async fn confirm(&self, connection: &Connection) -> RedisResult<()> {
        if let (Topology::Sentinel { name }, Connection::Server(_, node)) =
            (&self.options.url.topology, connection)
            && self.elected(name).await?.is_some_and(|elected| elected != *node)
        {
            return Err(fault("the sentinels name another primary"));
        }
        Ok(())
    }

    /// The primary that most sentinels name. Without a majority, an operator who asked for safe
    /// failovers gets an error, and any other gets the first answer, if there is one.
    async fn elected(&self, name: &str) -> RedisResult<Option<Node>> {
        // Those that answer after a majority has are left to finish, and so keep their connections.
        let ask = |at| {
            let (dialer, name) = (self.clone(), name.to_owned());
            tokio::spawn(async move { dialer.ask(at, &name).await })
        };
        let mut asks: FuturesUnordered<_> = (0..self.sentinels.len()).map(ask).collect();
        let (mut votes, mut failure) = (Vec::new(), None);
        while let Some(answer) = asks.next().await {
            match answer.unwrap_or_else(|_| Err(fault("a sentinel was not asked"))) {
                Ok(node) => {
                    let agreeing = 1 + votes.iter().filter(|vote| **vote == node).count();
                    if agreeing > self.sentinels.len() / 2 {
                        return Ok(Some(node));
                    }
                    votes.push(node);
                }
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) if votes.is_empty() && !error.is_io_error() => Err(error),
            _ if self.options.wait_replicas > 0 => {
                Err(fault("no majority of sentinels names one primary"))
            }
            _ => Ok(votes.into_iter().next()),
        }
    }

    async fn ask(&self, at: usize, name: &str) -> RedisResult<Node> {
        let ask = async {
            // Taken out while in use, so that a connection that fails or stalls is not kept.
            let mut kept = self.sentinels[at].lock().await;
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => {
                    let mut credentials = RedisConnectionInfo::default().set_skip_set_lib_name();
                    if let Some(password) = &self.options.sentinel_password {
                        credentials = credentials.set_password(password.get().expose_secret());
                    }
                    self.server(&self.options.url.nodes[at], credentials).await?
                }
            };
            let mut command = redis::cmd("SENTINEL");
            command.arg("get-master-addr-by-name").arg(name);
            let primary: Option<Node> = command.query_async(&mut connection).await?;
            *kept = Some(connection);
            let unknown = (redis::ErrorKind::Client, "the sentinels know no primary by that name");
            primary.ok_or_else(|| unknown.into())
        };
        let answer = tokio::time::timeout(self.options.timeout / 2, ask).await;
        answer.unwrap_or_else(|_| Err(fault("a sentinel did not answer in time")))
    }

    async fn server(
        &self,
        node: &Node,
        credentials: RedisConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let info = self.info(node, credentials)?;
        let client = match self.certificates() {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        client.get_multiplexed_async_connection_with_config(&config).await
    }

    async fn cluster(&self, line: Line) -> RedisResult<ClusterConnection> {
        // Enough retries to follow a redirection; after a failure the whole client is replaced.
        let mut cluster = self.cluster_with(3).await?;
        if matches!(line, Line::Counters | Line::BulkCounters) {
            return Ok(cluster);
        }
        let core = SingleNodeRoutingInfo::SpecificNode(Route::with_key("{core}", SlotAddr::Master));
        let info = cluster
            .route_command(
                redis::cmd("INFO").arg("replication").clone(),
                RoutingInfo::SingleNode(core),
            )
            .await;
        match info.and_then(redis::Value::extract_error) {
            Err(error) if !is_refusal(&error) => Err(error),
            Ok(info)
                if identity(&redis::from_redis_value_ref::<String>(&info).unwrap_or_default())
                    .is_some() =>
            {
                Ok(cluster)
            }
            // Only a new connection then shows a failover, so the client must not follow one by itself.
            _ => self.cluster_with(0).await,
        }
    }

    async fn cluster_with(&self, retries: u32) -> RedisResult<ClusterConnection> {
        let seeds = self.options.url.nodes.iter().map(|node| self.info(node, self.credentials()));
        let mut builder = ClusterClient::builder(seeds.collect::<RedisResult<Vec<_>>>()?)
            .connection_timeout(self.options.timeout / 4)
            .retries(retries)
            .min_retry_wait(10)
            .max_retry_wait(50)
            .tcp_settings(tcp_settings());
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        builder.build()?.get_async_connection().await
    }

    fn info(
        &self,
        (host, port): &Node,
        credentials: RedisConnectionInfo,
    ) -> RedisResult<ConnectionInfo> {
        let (host, port) = (host.clone(), *port);
        let address = if self.options.url.tls {
            ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
        } else {
            ConnectionAddr::Tcp(host, port)
        };
        Ok(address
            .into_connection_info()?
            .set_redis_settings(credentials)
            .set_tcp_settings(tcp_settings()))
    }

    fn credentials(&self) -> RedisConnectionInfo {
        let url = &self.options.url;
        let mut credentials =
            RedisConnectionInfo::default().set_db(url.database).set_skip_set_lib_name();
        if let Some(username) = &url.username {
            credentials = credentials.set_username(username);
        }
        if let Some(password) =
            self.options.password.as_ref().map(Reread::get).or(url.password.clone())
        {
            credentials = credentials.set_password(password.expose_secret());
        }
        credentials
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let root_cert = self.options.roots.clone();
        let identity = self.options.identity.as_ref().map(Reread::get);
        let client_tls =
            identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        self.options.url.tls.then_some(TlsCertificates { client_tls, root_cert })
    }
}

fn unconnected(options: &RedisOptions) -> Sentinels {
    options.url.nodes.iter().map(|_| Mutex::new(None)).collect()
}

fn tcp_settings() -> TcpSettings {
    let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(30));
    TcpSettings::default().set_nodelay(true).set_keepalive(keepalive)
}

pub(super) fn fault(message: &'static str) -> RedisError {
    std::io::Error::other(message).into()
}
